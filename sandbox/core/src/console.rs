//! The console of a sandbox's machine, which is kept only to explain a failure.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};
use vmm_host::HostError;
use vmm_machine::spec::Rate;
use vmm_machine::{ConsoleEnd, Machine, Outcome};

use crate::error::{ConsoleTail, Error, GuestFailure};

/// Bounds the memory that the console can take.
pub const LIMIT: Rate = Rate {
    size: 1,
    one_time_burst: 256 << 10,
    refill_time_ms: 1000,
};
const TAIL_SIZE: usize = 3000;
const PATIENCE: Duration = Duration::from_millis(200);

/// An empty file in memory.
pub fn memory_file() -> Result<File, HostError> {
    let file = memfd_create("vmm", MemfdFlags::CLOEXEC).map_err(io::Error::from);
    Ok(file
        .map_err(HostError::of("create a file in memory"))?
        .into())
}

/// What the guest's kernel writes.
pub struct Console(File);

impl Console {
    pub fn new() -> Result<Self, HostError> {
        memory_file().map(Self)
    }

    /// The end for the machine to write to.
    pub fn end(&self) -> Result<ConsoleEnd, HostError> {
        let file = self.0.try_clone();
        let file = file.map_err(HostError::of("copy a descriptor"))?;
        Ok(ConsoleEnd::File(file))
    }

    /// The error for a machine that has ended before its command did.
    pub fn explain_outcome(&self, machine: &Machine, outcome: Outcome) -> Error {
        let reason = match outcome {
            Outcome::Failed(report) => GuestFailure::Failed(report),
            _ => GuestFailure::ShutDown,
        };
        self.explain(machine, reason)
    }

    /// The error for this reason, with the end of what the kernel said.
    pub fn explain(&self, machine: &Machine, reason: GuestFailure) -> Error {
        machine.drain_console(PATIENCE);
        let end = self.0.metadata().map_or(0, |metadata| metadata.len());
        let start = end.saturating_sub(TAIL_SIZE as u64);
        let mut tail = vec![0; TAIL_SIZE];
        let size = self.0.read_at(&mut tail, start).unwrap_or(0);

        // The guest must not reach the user's terminal with control characters.
        let mut text = String::from_utf8_lossy(&tail[..size]).into_owned();
        text.retain(|letter| letter == '\n' || !letter.is_control());
        Error::Guest {
            reason,
            console: ConsoleTail(text),
        }
    }
}
