//! Files, descriptors and the terminal of the host, with errors that name them.

mod clock;
mod error;
mod file;
mod filesystem;
mod heap;
pub mod size;
mod sparse;
pub mod stream;
pub mod terminal;

use std::fmt::Display;
use std::io::{self, Write};

pub use clock::{cpu_time, monotonic_time};
pub use error::{Failure, FileError, HostError, Problem};
pub use file::{Input, InputProblem};
pub use filesystem::Filesystem;
pub use heap::trim_heap;
pub use sparse::{DataExtents, data_extents};

/// Tells the user something, on standard error, which may be closed.
pub fn say(message: impl Display) {
    let line = format!("vmm: {message}\n");
    _ = io::stderr().write_all(line.as_bytes());
}
