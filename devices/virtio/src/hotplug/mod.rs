//! The memory device (5.15), through which the guest takes and returns blocks of a region of RAM.

mod model;
mod saved;
pub mod spec;
mod wire;

pub use model::{Hotplug, HotplugSizes};
