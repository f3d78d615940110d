//! The rate of the host's TSC. A guest that has it can move to KVM on this host, even if that
//! cannot scale the TSC.

use std::ops::Range;
use std::time::{Duration, Instant};

use vmm_chipset::clock::scale;

/// Long enough to come well within KVM's tolerance of 250 parts in a million.
const INTERVAL: Duration = Duration::from_micros(500);
const PLAUSIBLE_KHZ: Range<u32> = 100_000..20_000_000;
/// For a host whose TSC does not count in earnest.
const FALLBACK_KHZ: u32 = 2_000_000;

#[allow(unsafe_code, reason = "the intrinsic is marked so")]
fn cycles() -> u64 {
    // SAFETY: RDTSC touches no memory, and every x86-64 processor has it.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// The time and the TSC together.
#[derive(Clone, Copy)]
struct Sample {
    time: Instant,
    tsc: u64,
    /// The cycles that reading the time took.
    uncertainty: u64,
}

impl Sample {
    fn take() -> Self {
        let before = cycles();
        let time = Instant::now();
        let after = cycles();
        Self {
            time,
            tsc: before.midpoint(after),
            uncertainty: after.wrapping_sub(before),
        }
    }

    fn least_disturbed() -> Self {
        let mut tries: [Self; 8] = std::array::from_fn(|_| Self::take());
        tries.sort_by_key(|sample| sample.uncertainty);
        tries[0]
    }
}

pub fn khz() -> u32 {
    let first = Sample::least_disturbed();
    std::thread::sleep(INTERVAL);
    let last = Sample::least_disturbed();
    let elapsed = last.time - first.time;
    let nanoseconds = u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX).max(1);
    let cycles = last.tsc.wrapping_sub(first.tsc);
    match u32::try_from(scale(cycles, 1_000_000, nanoseconds)) {
        Ok(khz) if PLAUSIBLE_KHZ.contains(&khz) => khz,
        _ => FALLBACK_KHZ,
    }
}
