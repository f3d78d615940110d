//! Zeroed memory that translated code can name by a 32-bit address.
#![allow(unsafe_code, reason = "maps anonymous memory")]

use std::io;
use std::ptr::NonNull;

/// A `T` in a mapping of its own, below 2 GiB where there is room. Pages cost nothing until they
/// are touched.
pub struct LowMapping<T>(NonNull<T>);

// SAFETY: the mapping is owned like a `Box<T>`.
unsafe impl<T: Send> Send for LowMapping<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for LowMapping<T> {}

impl<T> LowMapping<T> {
    /// Maps a `T` that is all zeros. It is never dropped.
    ///
    /// # Safety
    /// All zeros must be a valid `T`, whose alignment is at most a page.
    pub unsafe fn zeroed() -> io::Result<Self> {
        for place in [libc::MAP_32BIT, 0] {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | place;
            let protection = libc::PROT_READ | libc::PROT_WRITE;
            // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
            let start = unsafe {
                libc::mmap(
                    std::ptr::null_mut(),
                    size_of::<T>(),
                    protection,
                    flags,
                    -1,
                    0,
                )
            };
            if start != libc::MAP_FAILED
                && let Some(start) = NonNull::new(start)
            {
                return Ok(Self(start.cast()));
            }
        }
        Err(io::Error::last_os_error())
    }

    /// The address of the value, if all of it lies below 2 GiB.
    pub fn low_address(&self) -> Option<u32> {
        let start = self.0.as_ptr().expose_provenance();
        (start + size_of::<T>() <= 1 << 31).then_some(start as u32)
    }

    /// A pointer to the value.
    pub fn as_ptr(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> std::ops::Deref for LowMapping<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the mapping holds a valid `T` for as long as `self` lives.
        unsafe { self.0.as_ref() }
    }
}

impl<T> std::ops::DerefMut for LowMapping<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for LowMapping<T> {
    fn drop(&mut self) {
        // SAFETY: the range is the one that `zeroed` mapped, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of::<T>()) };
    }
}
