//! The block device (5.2), on a file or a host block device.

mod disk;
mod model;
mod saved;
pub mod spec;
mod wire;

pub use model::{Block, BlockOptions};
