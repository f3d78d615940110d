//! What a machine asks of an engine, the thing that executes guest code.
//!
//! A [`Provider`] starts an [`Engine`] for one machine, which makes one [`Vcpu`] for each
//! processor. The machine gives each a thread and calls [`Vcpu::run`] there in a loop. To pause,
//! stop or inspect a vCPU, it makes `run` return by a [`Kick`].

mod engine;
mod error;
mod statistics;
mod vcpu;

pub use engine::{DirtyLog, Engine, Provider, Setup};
pub use error::{Error, MsrRefused};
pub use statistics::{Counter, Statistics};
pub use vcpu::{Activity, DebugControl, Exit, Kick, PendingEvent, SavedVcpu, Vcpu};
