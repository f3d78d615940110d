//! Signals, as a descriptor for an event loop.
#![allow(unsafe_code, reason = "std has no interface to signals")]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use libc::{SIGHUP, SIGINT, SIGTERM};
use vmm_sys_util::signal::{block_signal, create_sigset, unblock_signal};

/// Signals that are held back, and can be read.
pub struct Signals(File);

/// Under `nohup`, or in the background of a script, some signals are to be ignored.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: the call only fills it.
    let result = unsafe { libc::sigaction(signal, std::ptr::null(), &raw mut action) };
    result == 0 && action.sa_sigaction == libc::SIG_IGN
}

impl Signals {
    /// Holds back those that ask the process to end.
    pub fn for_termination() -> io::Result<Self> {
        Self::hold(&[SIGTERM, SIGINT, SIGHUP])
    }

    /// Holds the signals back in this thread and in those that it starts from now on.
    pub fn hold(signals: &[i32]) -> io::Result<Self> {
        let mut heeded = signals.to_vec();
        heeded.retain(|&signal| !is_ignored(signal));
        for &signal in &heeded {
            // It fails only for one that is held back already.
            _ = block_signal(signal);
        }
        let set = create_sigset(&heeded)?;
        let flags = libc::SFD_CLOEXEC | libc::SFD_NONBLOCK;
        // SAFETY: the set is initialized, and outlives the call.
        let fd = unsafe { libc::signalfd(-1, &raw const set, flags) };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self(unsafe { File::from_raw_fd(fd) }))
    }

    /// A signal that has come.
    pub fn take(&self) -> Option<Signal> {
        let mut information = [0; size_of::<libc::signalfd_siginfo>()];
        (&self.0).read_exact(&mut information).ok()?;
        // The structure starts with `ssi_signo`.
        let number = i32::from_ne_bytes(*information.first_chunk()?);
        Some(Signal(number))
    }
}

impl AsRawFd for Signals {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

pub struct Signal(i32);

impl Signal {
    pub fn number(&self) -> i32 {
        self.0
    }

    /// Ends the process by this signal, so that its parent sees why.
    pub fn die(self) -> ! {
        _ = unblock_signal(self.0);
        // SAFETY: neither call takes a pointer.
        unsafe {
            libc::signal(self.0, libc::SIG_DFL);
            libc::raise(self.0);
        }
        // The first process of a container is immune to signals that it does not handle.
        std::process::exit(128 + self.0)
    }
}
