//! The host's random numbers.
#![allow(unsafe_code, reason = "getrandom needs no file, so it works in a jail")]

use std::io;

/// Fills the buffer from the host's generator.
pub fn fill(mut buffer: &mut [u8]) -> io::Result<()> {
    while !buffer.is_empty() {
        // SAFETY: the kernel writes at most `buffer.len()` bytes to a buffer that we hold
        // exclusively.
        let result = unsafe { libc::getrandom(buffer.as_mut_ptr().cast(), buffer.len(), 0) };
        if let Ok(count) = usize::try_from(result) {
            buffer = &mut buffer[count..];
            continue;
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(())
}
