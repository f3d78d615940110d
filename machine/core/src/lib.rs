//! A machine: memory, devices and vCPUs on one engine.
//!
//! A front describes it in a [`MachineSpec`](spec::MachineSpec), opens its [`Resources`], and then
//! either calls [`Machine::boot`] or takes a [`SavedMachine`] through [`Restoring`]. A paused
//! machine is captured by [`Machine::capture_state`] and [`Machine::capture_memory`].

mod boot_timer;
mod console;
mod cpuid;
mod dump;
mod engine;
mod error;
pub mod inspect;
mod machine;
mod memory;
mod outcome;
mod pages;
pub mod processors;
mod resources;
pub mod spec;
mod state;

pub use engine::{EngineChoice, KvmSurvey, Survey, choose_engine};
pub use error::{Error, MsrProblem};
pub use machine::{Debuggee, GuestTime, Machine, MemoryCapture, Pages, Restoring, UpdateError};
pub use memory::{SavedRegion, saved_regions};
pub use outcome::Outcome;
pub use pages::{PageSink, Sequential};
pub use resources::{BootFiles, ConsoleEnd, Resources};
pub use state::{FORMAT_VERSION, Header, MAX_STATE_SIZE, SavedMachine, StateError};
pub use vmm_engine::{Counter as ExitCounter, Statistics};
pub use vmm_virtio::DeviceCounters;
