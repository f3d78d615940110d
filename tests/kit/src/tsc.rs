//! The rate of the host's time-stamp counter.

use std::time::{Duration, Instant};

/// The counter at a known time.
struct Reading {
    ticks: u64,
    time: Instant,
    /// How far off `time` may be.
    uncertainty: Duration,
}

impl Reading {
    #[allow(unsafe_code, reason = "the intrinsic is declared so")]
    fn take() -> Self {
        let time = Instant::now();
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        let ticks = unsafe { std::arch::x86_64::_rdtsc() };
        Self {
            ticks,
            time,
            uncertainty: time.elapsed(),
        }
    }

    /// The best of several, since the thread may lose its processor during one.
    fn exact() -> Self {
        let readings = (0..10).map(|_| Self::take());
        readings.min_by_key(|reading| reading.uncertainty).unwrap()
    }
}

/// Measures the rate.
pub fn rate_khz() -> u128 {
    let start = Reading::exact();
    std::thread::sleep(Duration::from_millis(20));
    let end = Reading::exact();
    let ticks = u128::from(end.ticks - start.ticks);
    let nanoseconds = (end.time - start.time).as_nanos();
    ticks * 1_000_000 / nanoseconds
}
