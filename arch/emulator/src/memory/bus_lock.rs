//! The lock for atomic operations that the host cannot do atomically.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Held during a locked operation that no single host instruction can do: one across pages, or on a
/// device.
///
/// A clone is the same lock. The processors of one machine share one.
#[derive(Clone, Default)]
pub struct BusLock(Arc<Mutex<()>>);

impl BusLock {
    pub(super) fn hold(&self) -> MutexGuard<'_, ()> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
