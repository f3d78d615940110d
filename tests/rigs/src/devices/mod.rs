//! A chipset and a virtio driver, to drive devices as a guest would.
#![allow(
    clippy::cast_possible_truncation,
    reason = "a guest writes small numbers into registers of many widths"
)]

mod driver;
mod rig;
mod ring;
mod transport;

pub use driver::{Driver, RUNNING};
pub use rig::{MS, Outputs, RAM, Rig, eventually, through_json};
pub use ring::{
    AVAILABLE_RING, Answer, Descriptor, INDEX, INDIRECT, NEXT, Part, QUEUE_SIZE, USED_RING, WRITE,
    buffer, table,
};
pub use transport::{BAR, ECAM, MMIO, Transport};
