//! The one flag that running guest code polls.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::mapping::LowMapping;

/// Makes a running processor return [`Stop::Attention`](crate::Stop::Attention) soon, from any thread.
///
/// The word is zero while the flag is raised and 16 ones otherwise. Translated code can test for zero without touching
/// RFLAGS, and can poll for nothing where it uses the word as a mask.
pub struct Attention(LowMapping<AtomicU32>);

impl Attention {
    /// A flag that is not raised.
    #[allow(unsafe_code, reason = "the word must lie where translated code can address it")]
    pub fn new() -> io::Result<Arc<Self>> {
        // SAFETY: zero is a valid `AtomicU32`.
        let attention = Self(unsafe { LowMapping::zeroed() }?);
        attention.take();
        Ok(Arc::new(attention))
    }

    /// Raises the flag.
    #[inline]
    pub fn raise(&self) {
        self.0.store(0, Ordering::SeqCst);
    }

    /// Lowers the flag, and returns whether it was raised.
    #[inline]
    pub fn take(&self) -> bool {
        self.0.swap(0xffff, Ordering::SeqCst) == 0
    }

    /// Whether the flag is raised.
    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst) == 0
    }

    /// The word's address, if it is below 2 GiB.
    pub fn low_address(&self) -> Option<u32> {
        self.0.low_address()
    }
}
