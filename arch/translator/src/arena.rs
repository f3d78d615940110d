//! The memory that holds host code: written at one address and executed at another, never both at
//! one.
#![allow(unsafe_code, reason = "maps memory and writes code to it")]

use std::io;

/// One mapping, unmapped when dropped.
struct View {
    start: *mut u8,
    size: usize,
}

// SAFETY: the view is owned memory, which any thread may use.
unsafe impl Send for View {}

impl View {
    fn new(start: *mut libc::c_void, size: usize) -> io::Result<Self> {
        if start == libc::MAP_FAILED {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self {
                start: start.cast(),
                size,
            })
        }
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // SAFETY: the range was mapped for this view, and no code in it runs once its owner is
        // dropped.
        unsafe { libc::munmap(self.start.cast(), self.size) };
    }
}

pub struct Arena {
    executable: View,
    writable: View,
}

impl Arena {
    /// Fails where the host forbids executable mappings.
    pub fn new(size: usize) -> io::Result<Self> {
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let read_execute = libc::PROT_READ | libc::PROT_EXEC;
        let read_write = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the mapping is new, and placed by the kernel.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), size, read_execute, flags, -1, 0) };
        let executable = View::new(start, size)?;
        // SAFETY: with an old size of zero, `mremap` makes a second view of shared memory, placed
        // by the kernel, and leaves the first.
        let alias = unsafe { libc::mremap(start, 0, size, libc::MREMAP_MAYMOVE) };
        let writable = View::new(alias, size)?;
        // SAFETY: only the protection of the second view changes, which nothing uses yet.
        let status = unsafe { libc::mprotect(alias, size, read_write) };
        if status != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            executable,
            writable,
        })
    }

    /// The address at which the first byte executes.
    pub fn start(&self) -> u64 {
        self.executable.start.expose_provenance() as u64
    }

    /// Reads 32 bits of code at an offset.
    pub fn read(&self, offset: u32) -> u32 {
        assert!(offset as usize + size_of::<u32>() <= self.writable.size);
        // SAFETY: the range lies within the writable view, which is readable too.
        unsafe {
            self.writable
                .start
                .add(offset as usize)
                .cast::<u32>()
                .read_unaligned()
        }
    }

    /// Writes code at an offset.
    pub fn write(&mut self, offset: u32, code: &[u8]) {
        assert!(
            offset as usize + code.len() <= self.writable.size,
            "the cache makes room before it compiles"
        );
        // SAFETY: the range lies within the writable view, to which no reference exists.
        unsafe {
            std::ptr::copy_nonoverlapping(
                code.as_ptr(),
                self.writable.start.add(offset as usize),
                code.len(),
            )
        }
    }
}
