//! The one flag that running guest code polls.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::mapping::LowMapping;

const RAISED: u64 = 31 << 32;
const LOWERED: u64 = 16 << 32 | 1;

/// Makes a running processor return [`Stop::Attention`](crate::Stop::Attention) soon, from any
/// thread.
///
/// Translated code polls either half of the word without touching RFLAGS. The lower is zero while
/// the flag is raised. The upper is a count to shift an even 32-bit number left by: nothing remains
/// of it while the flag is raised, and its low 16 bits otherwise. So one test serves for the flag
/// and for the depth of a stack.
pub struct Attention(LowMapping<AtomicU64>);

impl Attention {
    /// A flag that is not raised.
    #[allow(
        unsafe_code,
        reason = "the word must lie where translated code can address it"
    )]
    pub fn new() -> io::Result<Arc<Self>> {
        // SAFETY: zero is a valid `AtomicU64`.
        let word = unsafe { LowMapping::zeroed() }?;
        let attention = Self(word);
        attention.take();
        Ok(Arc::new(attention))
    }

    /// Raises the flag.
    #[inline]
    pub fn raise(&self) {
        self.0.store(RAISED, Ordering::SeqCst);
    }

    /// Lowers the flag, and returns whether it was raised.
    #[inline]
    pub fn take(&self) -> bool {
        self.0.swap(LOWERED, Ordering::SeqCst) == RAISED
    }

    /// Whether the flag is raised.
    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst) == RAISED
    }

    /// The word's address, if it is below 2 GiB.
    pub fn low_address(&self) -> Option<u32> {
        self.0.low_address()
    }
}
