//! A thread's job, as the system calls and the files that it needs.

use std::os::fd::BorrowedFd;
use std::path::Path;

use libc::*;

use crate::custom::Category;
use crate::files::Files;
use crate::filter::Call;
use crate::kvm;

/// Serving a socket, and removing it at the end.
const MONITOR: &[c_long] = &[
    SYS_statx,
    SYS_newfstatat,
    SYS_unlink,
    SYS_accept4,
    SYS_setsockopt,
    SYS_getpgrp,
];

/// Drives that are replaced, and snapshots.
const API: &[c_long] = &[
    SYS_open,
    SYS_openat,
    SYS_readlink,
    SYS_access,
    SYS_faccessat,
    SYS_faccessat2,
    SYS_getcwd,
    SYS_rename,
    SYS_ftruncate,
    SYS_fchmod,
    SYS_flock,
    SYS_copy_file_range,
];

const BLOCK_IOCTLS: u64 = 0x1200;

/// A thread's job. A device that needs more than a [worker](Self::worker) has adds it to that.
#[derive(Clone, Debug)]
#[must_use]
pub struct Role<'a> {
    pub(crate) category: Category,
    /// Beyond those that every thread has.
    pub(crate) calls: Vec<Call>,
    pub(crate) files: Files<'a>,
}

impl<'a> Role<'a> {
    fn new(category: Category) -> Self {
        Self {
            category,
            calls: Vec::new(),
            files: Files::Unrestricted,
        }
    }

    /// Runs guest code, and the devices' registers.
    pub fn vcpu() -> Self {
        Self::new(Category::Vcpu)
            .allow_ioctls(kvm::RUNNING)
            .allow_ioctls(kvm::READING)
            .allow_ioctls(kvm::WRITING)
            .interrupting()
    }

    /// Works on descriptors that are open already: most devices, the console and the timers.
    pub fn worker() -> Self {
        Self::new(Category::Vmm)
    }

    /// Serves debuggers, and removes their socket at the end.
    pub fn debugger() -> Self {
        Self::new(Category::Vmm)
            .allow(MONITOR)
            .driving()
            .allow_ioctls(kvm::WRITING)
            .allow_ioctls(kvm::DEBUGGING)
    }

    /// Drives a machine for the API, whose requests can name any file.
    pub fn api() -> Self {
        let mut role = Self::new(Category::Api)
            .allow(MONITOR)
            .allow(API)
            .driving()
            .allow_ioctls(kvm::SAVING);
        role.calls.push(Call::ioctls_of(BLOCK_IOCTLS));
        role.calls.push(Call::ioctl(FICLONE));
        role
    }

    /// Drives a machine that needs no more files, but may have a socket to remove at the end.
    pub fn monitor(socket_directory: Option<&'a Path>) -> Self {
        let mut role = Self::new(Category::Api).allow(MONITOR).driving();
        role.files = Files::RemoveBeneath(socket_directory);
        role
    }

    /// Carries a command's streams and signals, beside the thread that drives its machine.
    pub fn front() -> Self {
        let mut role = Self::new(Category::Api).allow(MONITOR);
        role.files = Files::RemoveBeneath(None);
        role
    }

    /// Adds sending interrupts to the guest, which a thread that sets a timer needs too.
    pub fn interrupting(self) -> Self {
        self.allow_ioctls(kvm::INTERRUPTING)
    }

    /// Adds pausing and resuming the guest, and reading the registers for a report.
    fn driving(self) -> Self {
        self.allow_ioctls(kvm::PAUSING)
            .allow_ioctls(kvm::READING)
            .interrupting()
    }

    fn allow_ioctls(mut self, requests: &[Ioctl]) -> Self {
        self.calls.extend(requests.iter().copied().map(Call::ioctl));
        self
    }

    /// Adds system calls, with any arguments.
    pub fn allow(mut self, calls: &[c_long]) -> Self {
        self.calls.extend(calls.iter().copied().map(Call::any));
        self
    }

    /// Adds a system call whose `argument`, counted from zero, is `value`.
    pub fn allow_if(mut self, call: c_long, argument: u8, value: c_int) -> Self {
        self.calls.push(Call::with(call, argument, value));
        self
    }

    /// Limits the calls on paths to reading what is beneath a directory.
    pub fn read_only_beneath(mut self, directory: BorrowedFd<'a>) -> Self {
        self.files = Files::ReadBeneath(directory);
        self
    }

    /// Limits the calls on paths to reading and changing what is beneath a directory.
    pub fn read_write_beneath(mut self, directory: BorrowedFd<'a>) -> Self {
        self.files = Files::ChangeBeneath(directory);
        self
    }
}
