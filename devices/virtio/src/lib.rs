//! Virtio 1.2 devices, over MMIO or PCI. Section numbers in comments are that specification's.
//!
//! A [`Model`] is what one kind of device does with its queues, and each kind has a folder.
//! [`Virtio`] adds what all kinds share: the registers, and a thread that serves the queues. A
//! [`VirtioBus`] gives each device a transport and a place in the machine.

pub mod balloon;
pub mod block;
pub mod entropy;
pub mod hotplug;
pub mod image;
pub mod net;
pub mod pmem;
pub mod share;
pub mod vsock;

mod buffers;
mod bus;
mod common;
mod counters;
mod device;
mod fault;
mod features;
mod limiter;
mod model;
mod queue;
mod saved;
mod session;
mod transport;

pub use buffers::Buffers;
pub use bus::{Error, VirtioBus};
pub use counters::{Counter, Traffic};
pub use device::Virtio;
pub use fault::Fault;
pub use limiter::{Limiter, Limits, Rate};
pub use model::Model;
pub use queue::{Chain, Queue};
pub use saved::{MalformedState, ModelState, VirtioState};
pub use session::Session;
