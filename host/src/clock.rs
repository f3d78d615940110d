//! The host's clocks that other processes can read too.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// The time that this process has spent on processors.
pub fn cpu_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

/// The monotonic clock's reading.
pub fn monotonic_time() -> Duration {
    read(ClockId::Monotonic)
}
