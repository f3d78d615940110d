//! `--boot-timer`: a guest writes 123 to a fixed address, and the log says how long it took to get there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use vmm_chipset::bus::BusDevice;
use vmm_firecracker::Fault;
use vmm_x86::layout::MMIO_HOLE;

use super::cpu_time;
use crate::Machine;

const BOOTED: u8 = 123;

pub struct BootTimer {
    start: Instant,
    cpu_start: Duration,
    /// Only the first signal counts, so that a guest cannot fill the log.
    signalled: AtomicBool,
}

impl BootTimer {
    pub fn start() -> Self {
        Self {
            start: Instant::now(),
            cpu_start: cpu_time(),
            signalled: AtomicBool::new(false),
        }
    }

    pub fn attach(self, machine: &Machine) -> Result<(), Fault> {
        machine
            .chipset
            .mmio
            .insert(MMIO_HOLE.start..MMIO_HOLE.start + 1, Arc::new(self))
            .map_err(Fault::new)
    }
}

impl BusDevice for BootTimer {
    fn read(&self, _: u64, _: &mut [u8]) {}

    fn write(&self, _: u64, data: &[u8]) {
        if data == [BOOTED] && !self.signalled.swap(true, Ordering::Relaxed) {
            let [real, cpu] = [
                self.start.elapsed(),
                cpu_time().saturating_sub(self.cpu_start),
            ]
            .map(|it| it.as_micros());
            log::info!(
                "Guest-boot-time = {real:>6} us {} ms, {cpu:>6} CPU us {} CPU ms",
                real / 1000,
                cpu / 1000
            );
        }
    }
}
