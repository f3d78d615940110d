//! Waiting for descriptors of any kind, and writing to those that may not block.

use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

/// Stands in a list of descriptors for one that is not to be watched.
pub const NONE: RawFd = -1;

/// Waits until one of the descriptors is readable or has ended, and returns which are.
///
/// A signal or the timeout ends the wait with none ready.
pub fn wait_readable<const N: usize>(fds: [RawFd; N], timeout: Option<Duration>) -> [bool; N] {
    wait(fds, libc::POLLIN, timeout)
}

#[allow(
    unsafe_code,
    reason = "epoll refuses regular files, and std has no poll"
)]
fn wait<const N: usize>(fds: [RawFd; N], events: i16, timeout: Option<Duration>) -> [bool; N] {
    const FOREVER: i32 = -1;
    let milliseconds = match timeout {
        Some(timeout) => timeout.as_millis().try_into().unwrap_or(FOREVER),
        None => FOREVER,
    };
    let mut entries = fds.map(|fd| libc::pollfd {
        fd,
        events,
        revents: 0,
    });
    // SAFETY: the array has `N` entries and outlives the call. An error leaves them not ready.
    unsafe { libc::poll(entries.as_mut_ptr(), N as libc::nfds_t, milliseconds) };
    entries.map(|entry| entry.revents != 0)
}

/// Whether a read or a write failed only for now.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
    )
}

/// Whether a write failed only because nobody reads any more, which is no fault.
pub fn has_no_reader(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
    )
}

/// Writes all of `bytes`, also to a shared terminal or pipe that another process has made
/// non-blocking.
pub fn write_all(file: &mut (impl Write + AsRawFd), mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            Err(error) if is_transient(&error) => {
                wait([file.as_raw_fd()], libc::POLLOUT, None);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
