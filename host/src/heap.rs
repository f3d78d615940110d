//! The C library's heap.

/// Gives the heap's free pages back to the kernel. The allocator would keep them for the life of
/// the process.
#[allow(unsafe_code, reason = "std has no such call")]
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
