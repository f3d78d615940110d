//! Virtio 1.2 devices, over MMIO or PCI. Section numbers in comments are that specification's.
//!
//! A [`Model`] is what one kind of device does with its queues, and each kind has a folder.
//! [`Virtio`] adds what all kinds share: the registers, and a thread that serves the queues. A
//! [`VirtioBus`] gives each device a transport and a place in the machine.
//!
//! A kind's folder also has its description, a [`Kind`], which says how it is checked, opened and
//! saved. `list.rs` lists the kinds, and `board.rs` takes all of a machine's devices from their
//! descriptions to the bus.

pub mod balloon;
pub mod block;
pub mod entropy;
pub mod hotplug;
pub mod image;
pub mod net;
pub mod pmem;
pub mod share;
pub mod user_net;
pub mod vsock;

mod board;
mod buffers;
mod bus;
mod check;
mod common;
mod counters;
mod device;
mod fault;
mod features;
mod limiter;
mod list;
mod model;
mod queue;
mod saved;
mod session;
mod spec;
mod transport;

pub use board::{Board, DeviceCounters, DeviceResources, Models, SyncError};
pub use buffers::Buffers;
pub use bus::{Error, Transport, VirtioBus};
pub use check::InvalidDevices;
pub use counters::{Counter, Traffic};
pub use device::Virtio;
pub use fault::Fault;
pub use limiter::{Limiter, Limits, Rate};
pub use list::{Devices, InvalidDevice, Listed, SavedDevices, kinds};
pub use model::Model;
pub use queue::{Chain, Queue};
pub use saved::{MalformedState, ModelState, VirtioState};
pub use session::Session;
pub use spec::{
    Bucket, DeviceMemory, GuestNeeds, InvalidLimits, Kind, Mount, NoRoom, OpenError, Report,
    RootDevice, Site, StaticNetwork, Update,
};
