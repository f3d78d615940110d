//! Restricts each thread of the monitor to what its job needs, with seccomp and Landlock.
//!
//! A thread calls [`enter`] before it touches anything that a guest controls. Both restrictions last for the thread's
//! life, and pass to the threads that it starts.

mod calls;
mod custom;
mod files;
mod report;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::OnceLock;

pub use custom::CustomFilters;
pub use report::{VIOLATION_STATUS, report_violations};

/// A thread's job.
#[derive(Clone, Copy, Debug)]
pub enum Role<'a> {
    /// Runs guest code, and the devices' registers.
    Vcpu,
    /// Works on descriptors that are open already: most devices, the console and the timers.
    Worker,
    /// The socket device, which accepts and connects Unix sockets.
    Vsock,
    /// The user-mode network, which opens Internet sockets.
    Network,
    /// Serves a directory to the guest.
    Share {
        /// The directory.
        directory: BorrowedFd<'a>,
        /// Whether it may be changed.
        writable: bool,
    },
    /// Serves debuggers, and removes their socket at the end.
    Debugger,
    /// Drives a machine that needs no more files.
    Monitor {
        /// The directory in which it has a socket to remove at the end.
        socket_directory: Option<&'a std::path::Path>,
    },
    /// Drives a machine for the API, whose requests can name any file.
    Api,
}

/// What [`enter`] does, in the whole process.
pub enum Policy {
    /// Our own filters, and Landlock.
    Default,
    /// The user's filters, and Landlock.
    Custom(CustomFilters),
    /// Nothing.
    Off,
}

static POLICY: OnceLock<Policy> = OnceLock::new();
static FAILURE_STATUS: OnceLock<u8> = OnceLock::new();

/// Sets the policy, unless one has been set. Until then it is [`Policy::Off`].
pub fn set_policy(policy: Policy) {
    _ = POLICY.set(policy);
}

/// Sets the exit status for when a thread cannot be restricted, in place of 1.
pub fn set_failure_status(status: u8) {
    _ = FAILURE_STATUS.set(status);
}

/// Restricts this thread. If the kernel refuses, the process ends rather than run a guest unconfined.
pub fn enter(role: Role<'_>) {
    // A guest can make a thread write to a peer that has gone, and a program that embeds us may not ignore the signal.
    _ = vmm_sys_util::signal::block_signal(libc::SIGPIPE);
    if let Err(error) = try_enter(role) {
        let message = format!(
            "vmm: cannot confine a thread: {error}; --no-seccomp runs without confinement\n"
        );
        report::die(
            message.as_bytes(),
            FAILURE_STATUS.get().copied().unwrap_or(1).into(),
        );
    }
}

fn try_enter(role: Role<'_>) -> io::Result<()> {
    let filter = match POLICY.get() {
        None | Some(Policy::Off) => return Ok(()),
        Some(Policy::Default) => calls::filter(role).map_err(io::Error::other)?,
        Some(Policy::Custom(filters)) => filters.of(role).clone(),
    };
    files::restrict(role).map_err(io::Error::other)?;
    if filter.is_empty() {
        Ok(())
    } else {
        seccompiler::apply_filter(&filter).map_err(io::Error::other)
    }
}
