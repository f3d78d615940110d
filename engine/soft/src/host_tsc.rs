//! The rate of the host's TSC. A guest that has it can move to KVM on this host, even if that cannot scale the TSC.

use std::time::{Duration, Instant};

use vmm_chipset::clock::scale;

/// Long enough to come well within KVM's tolerance of 250 parts in a million.
const INTERVAL: Duration = Duration::from_micros(500);
/// For a host whose TSC does not count in earnest.
const FALLBACK_KHZ: u32 = 2_000_000;

#[allow(unsafe_code, reason = "the intrinsic is marked so")]
fn cycles() -> u64 {
    // SAFETY: RDTSC touches no memory, and every x86-64 processor has it.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// The time and the TSC together, from the least disturbed of a few tries.
fn sample() -> (Instant, u64) {
    let mut tries = [(); 8].map(|()| (cycles(), Instant::now(), cycles()));
    tries.sort_by_key(|(before, _, after)| after.wrapping_sub(*before));
    (tries[0].1, tries[0].0.midpoint(tries[0].2))
}

pub fn khz() -> u32 {
    let (start, first) = sample();
    std::thread::sleep(INTERVAL);
    let (end, last) = sample();
    let nanoseconds = u64::try_from((end - start).as_nanos())
        .unwrap_or(u64::MAX)
        .max(1);
    let khz = u32::try_from(scale(last.wrapping_sub(first), 1_000_000, nanoseconds));
    khz.ok()
        .filter(|khz| (100_000..20_000_000).contains(khz))
        .unwrap_or(FALLBACK_KHZ)
}
