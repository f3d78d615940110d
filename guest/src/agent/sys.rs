//! The system calls that only the agent makes.
#![allow(unsafe_code, reason = "there is no C library to make system calls")]

use core::ffi::{CStr, c_char};

use crate::sys::calls;
pub use crate::sys::*;

pub const ENOENT: usize = 2;
pub const EAGAIN: usize = 11;
pub const ENOTDIR: usize = 20;
pub const POLLIN: u16 = 1;
pub const POLLOUT: u16 = 4;
const O_RDWR_NOCTTY: usize = 0o402;
const O_NONBLOCK: usize = 0o4000;
const AF_VSOCK: u32 = 40;

/// `struct pollfd`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Poll {
    fd: i32,
    wanted: u16,
    pub happened: u16,
}

impl Poll {
    /// Without a descriptor, nothing happens.
    pub fn new(interest: Option<(Fd, u16)>) -> Self {
        let (fd, wanted) = interest.map_or((-1, 0), |(fd, wanted)| {
            (fd.try_into().unwrap_or(-1), wanted)
        });
        Self {
            fd,
            wanted,
            happened: 0,
        }
    }
}

/// `struct rand_pool_info`.
#[repr(C)]
pub struct Entropy {
    bits: u32,
    size: u32,
    bytes: [u8; 64],
}

impl Entropy {
    /// From 64 random hexadecimal digits.
    pub fn new(digits: [u8; 64]) -> Self {
        Self {
            bits: 256,
            size: 64,
            bytes: digits,
        }
    }
}

calls! {
    open_for_both(path: &CStr) = 2 [at(path), O_RDWR_NOCTTY | O_CLOEXEC];
    poll(entries: &mut [Poll]) = 7 [at_mut(entries), entries.len(), usize::MAX];
    move_break(end: usize) = 12 [end];
    unlock_terminal(master: Fd) = 16 [master, 0x4004_5431, at(&0u32)];
    open_terminal(master: Fd) = 16 [master, 0x5441, O_RDWR_NOCTTY | O_CLOEXEC];
    add_entropy(random: Fd, entropy: &Entropy) = 16 [random, 0x4008_5203, at(entropy)];
    reseed(random: Fd) = 16 [random, 0x5207];
    duplicate(fd: Fd) = 72 [fd, 1030, 3];
    vsock_socket() = 41 [AF_VSOCK as usize, 1 | O_CLOEXEC];
    connect(socket: Fd, cid: u32, port: u32) = 42 [socket, at(&[AF_VSOCK, port, cid, 0]), 16];
    shut_down_writing(socket: Fd) = 48 [socket, 1];
    bind(socket: Fd, port: u32) = 49 [socket, at(&[AF_VSOCK, port, u32::MAX, 0]), 16];
    listen(socket: Fd) = 50 [socket, 1];
    kill(pid: Pid, signal: usize) = 62 [pid, signal];
    reap_status(status: &mut u32) = 61 [usize::MAX, at_mut(status), 1];
    set_nonblocking(fd: Fd) = 72 [fd, 4, O_NONBLOCK];
    set_owner(fd: Fd, uid: u32) = 93 [fd, uid as usize, u32::MAX as usize];
    set_uid(uid: u32) = 105 [uid as usize];
    set_gid(gid: u32) = 106 [gid as usize];
    set_groups(groups: &[u32]) = 116 [groups.len(), at(groups)];
    change_mode(path: &CStr, mode: usize) = 90 [at(path), mode];
    set_time(seconds_and_nanoseconds: &[u64; 2]) = 227 [0, at(seconds_and_nanoseconds)];
    accept(socket: Fd) = 288 [socket, 0, 0, O_CLOEXEC];
    signal_fd(set: &u64) = 289 [usize::MAX, at(set), 8, O_CLOEXEC];
}

/// Zeroed memory that is never freed. Only the pages that are touched cost anything.
pub fn allocate(size: usize) -> Result<&'static mut [u8]> {
    const ENOMEM: usize = 12;
    let start = move_break(0)?.next_multiple_of(8);
    if move_break(start + size)? != start + size {
        return Err(ENOMEM);
    }
    // SAFETY: the kernel has just given us these bytes. Nothing else moves the break, and it never goes back.
    Ok(unsafe {
        core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(start), size)
    })
}

/// A list of C strings for [`execute`], of any length.
pub struct List<'a>(&'a [u8], core::marker::PhantomData<&'a c_char>);

impl<'a> List<'a> {
    pub fn new<I: Iterator<Item = &'a CStr>>(strings: impl Fn() -> I) -> Result<Self> {
        let pointers = allocate(8 * (strings().count() + 1))?;
        if let [slots @ .., _terminator] = pointers.as_chunks_mut().0 {
            slots
                .iter_mut()
                .zip(strings())
                .for_each(|(slot, string)| *slot = at(string).to_le_bytes());
        }
        Ok(Self(pointers, core::marker::PhantomData))
    }
}

calls! {
    execute(path: &CStr, arguments: &List, environment: &List) = 59 [at(path), at(arguments.0), at(environment.0)];
}

/// Fills `buffer` from a stream.
pub fn read_exact(fd: Fd, mut buffer: &mut [u8]) -> Result {
    const EPIPE: usize = 32;
    while !buffer.is_empty() {
        match read(fd, buffer)? {
            0 => return Err(EPIPE),
            count => buffer = &mut buffer[count..],
        }
    }
    Ok(())
}
