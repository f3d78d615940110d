//! Snapshots as files: a state file and a memory file, which are replaced as one.
//!
//! What is in them is the machine's business. This crate is a caller of its capture and restore.

mod load;
mod merge;
mod page_server;
mod pair;
mod save;
mod staged;

pub use load::{MemorySource, Snapshot, version_of};
pub use merge::merge;
pub use save::save;

/// What errors call the state file.
const STATE: &str = "snapshot";
/// What errors call the memory file.
const MEMORY: &str = "memory file";
