//! The signals that ask the process to end, as a descriptor for the event loop.
#![allow(unsafe_code, reason = "std has no interface to signals")]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use libc::{SIGHUP, SIGINT, SIGTERM};
use vmm_sys_util::signal::{block_signal, create_sigset, unblock_signal};

pub struct Termination(File);

impl Termination {
    /// Holds the signals back in this thread and in those that it starts from now on.
    pub fn new() -> io::Result<Self> {
        Self::of(&[SIGTERM, SIGINT, SIGHUP])
    }

    /// The same for these signals.
    pub fn of(signals: &[i32]) -> io::Result<Self> {
        let heeded = |&signal: &i32| {
            // SAFETY: zeros are a valid `sigaction`, and the call only fills it.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, std::ptr::null(), &raw mut action) != 0
                    || action.sa_sigaction != libc::SIG_IGN
            }
        };
        // Under `nohup`, or in the background of a script, some are to be ignored.
        let signals: Vec<_> = signals.iter().copied().filter(heeded).collect();
        signals.iter().for_each(|&signal| _ = block_signal(signal));
        let set = create_sigset(&signals)?;
        // SAFETY: the set is initialized, and outlives the call.
        match unsafe { libc::signalfd(-1, &raw const set, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) }
        {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            fd => Ok(Self(unsafe { File::from_raw_fd(fd) })),
        }
    }

    /// A signal that has come.
    pub fn take(&self) -> Option<Signal> {
        let mut information = [0; size_of::<libc::signalfd_siginfo>()];
        (&self.0)
            .read_exact(&mut information)
            .ok()
            .map(|()| Signal(information[0].into()))
    }
}

impl AsRawFd for Termination {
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
