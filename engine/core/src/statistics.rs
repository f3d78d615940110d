//! Counts of what the process's vCPUs leave to the monitor.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use iced_x86::Mnemonic;
use parking_lot::Mutex;

pub static STATISTICS: Statistics = Statistics {
    exits: [const { AtomicU64::new(0) }; 4],
    rescues: Mutex::new(BTreeMap::new()),
};

/// A kind of exit.
#[derive(Clone, Copy)]
pub enum Counter {
    PortRead,
    PortWrite,
    MmioRead,
    MmioWrite,
}

pub struct Statistics {
    exits: [AtomicU64; 4],
    rescues: Mutex<BTreeMap<Mnemonic, u64>>,
}

impl Statistics {
    #[inline]
    pub fn count(&self, counter: Counter) {
        self.exits[counter as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub fn exits(&self, counter: Counter) -> u64 {
        self.exits[counter as usize].load(Ordering::Relaxed)
    }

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
