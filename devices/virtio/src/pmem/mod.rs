//! The persistent memory device (5.19): a file mapped into the guest, with a request to flush it.

mod file;
mod model;
mod saved;
pub mod spec;

pub use file::{FileError, PmemFile};
pub use model::Pmem;
