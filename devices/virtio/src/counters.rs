//! What a device has done so far.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// One of a device's totals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter {
    /// What is counted.
    pub name: &'static str,
    /// The total since the device was made.
    pub value: u64,
}

impl Counter {
    pub(crate) fn read(name: &'static str, total: &AtomicU64) -> Self {
        Self {
            name,
            value: total.load(Relaxed),
        }
    }
}

/// Counts of one kind of request.
#[derive(Debug, Default)]
pub struct Traffic {
    /// Requests or frames that succeeded.
    pub requests: AtomicU64,
    /// Their bytes.
    pub bytes: AtomicU64,
    /// Those that failed or were dropped.
    pub failures: AtomicU64,
}

impl Traffic {
    pub(crate) fn count_success(&self, bytes: usize) {
        self.requests.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    /// Counts a request that moved so many bytes, or failed.
    pub(crate) fn count<E>(&self, outcome: &Result<usize, E>) {
        match *outcome {
            Ok(bytes) => self.count_success(bytes),
            Err(_) => self.count_failure(),
        }
    }
}
