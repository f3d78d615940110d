//! A guest writes 123 to a fixed address, and the log says how long it took to get there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use vmm_chipset::bus::{Bus, BusDevice, Overlap};
use vmm_host::cpu_time;
use vmm_x86::layout::MMIO_HOLE;

const BOOTED: u8 = 123;

/// Measures from its start to the guest's signal.
pub struct BootTimer {
    start: Instant,
    cpu_start: Duration,
    /// Only the first signal counts, so that a guest cannot fill the log.
    signalled: AtomicBool,
}

impl BootTimer {
    pub(crate) fn start() -> Self {
        Self {
            start: Instant::now(),
            cpu_start: cpu_time(),
            signalled: AtomicBool::new(false),
        }
    }

    pub(crate) fn attach(self, mmio: &Bus) -> Result<(), Overlap> {
        mmio.insert(MMIO_HOLE.start..MMIO_HOLE.start + 1, Arc::new(self))
    }
}

impl BusDevice for BootTimer {
    fn read(&self, _: u64, _: &mut [u8]) {}

    fn write(&self, _: u64, data: &[u8]) {
        if data != [BOOTED] {
            return;
        }
        let was_signalled = self.signalled.swap(true, Ordering::Relaxed);
        if was_signalled {
            return;
        }
        let real = self.start.elapsed();
        let cpu = cpu_time().saturating_sub(self.cpu_start);
        log::info!(
            target: "vmm::api::boot_timer",
            "Guest-boot-time = {:>6} us {} ms, {:>6} CPU us {} CPU ms",
            real.as_micros(),
            real.as_millis(),
            cpu.as_micros(),
            cpu.as_millis()
        );
    }
}
