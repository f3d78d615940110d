//! The block device (5.2), on a file or a host block device.

mod model;
mod saved;

pub use model::{Block, BlockOptions};
