//! Counts of what a machine's vCPUs leave to the monitor.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use iced_x86::Mnemonic;
use parking_lot::Mutex;

/// A kind of exit.
#[derive(Clone, Copy)]
pub enum Counter {
    /// The guest read an I/O port.
    PortRead,
    /// The guest wrote to an I/O port.
    PortWrite,
    /// The guest read a device's memory.
    MmioRead,
    /// The guest wrote to a device's memory.
    MmioWrite,
}

/// The counts of one machine, which all its vCPUs add to.
#[derive(Default)]
pub struct Statistics {
    exits: [AtomicU64; 4],
    rescues: Mutex<BTreeMap<Mnemonic, u64>>,
}

impl Statistics {
    /// Counts one exit.
    #[inline]
    pub fn count(&self, counter: Counter) {
        self.exits[counter as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// How many exits of this kind there have been.
    pub fn exits(&self, counter: Counter) -> u64 {
        self.exits[counter as usize].load(Ordering::Relaxed)
    }

    /// Counts an instruction that the emulator has executed for KVM.
    pub fn count_rescue(&self, mnemonic: Mnemonic) {
        *self.rescues.lock().entry(mnemonic).or_default() += 1;
    }

    /// How often the emulator has stood in for KVM, by mnemonic.
    pub fn rescues(&self) -> BTreeMap<String, u64> {
        self.rescues
            .lock()
            .iter()
            .map(|(mnemonic, &count)| (format!("{mnemonic:?}").to_lowercase(), count))
            .collect()
    }
}
