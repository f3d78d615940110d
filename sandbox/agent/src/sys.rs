//! The system calls that the agent makes beyond those of the init.
#![allow(unsafe_code, reason = "there is no C library to make system calls")]

use core::ffi::{CStr, c_char};
use core::marker::PhantomData;

use vmm_init::calls;
pub use vmm_init::sys::*;

pub const ENOENT: usize = 2;
pub const E2BIG: usize = 7;
pub const ENOEXEC: usize = 8;
pub const EAGAIN: usize = 11;
const ENOMEM: usize = 12;
pub const ENOTDIR: usize = 20;
const EPIPE: usize = 32;

pub const ANY_CID: u32 = u32::MAX;
const AF_VSOCK: u16 = 40;
const SOCK_STREAM: usize = 1;
const SHUT_WR: usize = 1;
const POLLIN: u16 = 1;
const POLLOUT: u16 = 4;
const O_RDWR: usize = 0o2;
const O_NOCTTY: usize = 0o400;
const O_NONBLOCK: usize = 0o4000;
const F_SETFL: usize = 4;
const F_DUPFD_CLOEXEC: usize = 1030;
const SEEK_END: usize = 2;
pub const MS_REMOUNT: usize = 0x20;
pub const RLIMIT_NPROC: usize = 6;
pub const RLIMIT_NOFILE: usize = 7;
const CLOCK_REALTIME: usize = 0;
const CLOCK_MONOTONIC: usize = 1;
const TIOCSPTLCK: usize = 0x4004_5431;
const TIOCGPTPEER: usize = 0x5441;
const RNDADDENTROPY: usize = 0x4008_5203;
const RNDRESEEDCRNG: usize = 0x5207;
/// A timeout or a descriptor of -1.
const NONE: usize = usize::MAX;
const SAME_GROUP: usize = u32::MAX as usize;

/// `struct pollfd`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Poll {
    fd: i32,
    events: u16,
    revents: u16,
}

impl Poll {
    /// An entry for which nothing happens.
    pub const NOTHING: Self = Self {
        fd: -1,
        events: 0,
        revents: 0,
    };

    pub fn readable(fd: Fd) -> Self {
        Self::new(fd, POLLIN)
    }

    pub fn writable(fd: Fd) -> Self {
        Self::new(fd, POLLOUT)
    }

    fn new(fd: Fd, events: u16) -> Self {
        Self {
            fd: fd.try_into().unwrap_or(-1),
            events,
            revents: 0,
        }
    }

    pub fn has_happened(self) -> bool {
        self.revents != 0
    }
}

/// `struct rand_pool_info`.
#[repr(C)]
pub struct Entropy {
    entropy_count: u32,
    buf_size: u32,
    buf: [u8; 64],
}

impl Entropy {
    /// From 64 random hexadecimal digits.
    pub fn new(digits: [u8; 64]) -> Self {
        Self {
            entropy_count: 64 * 4,
            buf_size: 64,
            buf: digits,
        }
    }
}

/// `struct rlimit`.
#[repr(C)]
pub struct Limit {
    soft: u64,
    hard: u64,
}

impl Limit {
    pub const NONE: Self = Self::both(u64::MAX);

    pub const fn both(limit: u64) -> Self {
        Self {
            soft: limit,
            hard: limit,
        }
    }
}

/// `struct timespec`.
#[repr(C)]
pub struct TimeSpec {
    seconds: u64,
    nanoseconds: u64,
}

impl TimeSpec {
    pub fn from_nanoseconds(time: u64) -> Self {
        const SECOND: u64 = 1_000_000_000;
        Self {
            seconds: time / SECOND,
            nanoseconds: time % SECOND,
        }
    }
}

/// `struct itimerspec`.
#[repr(C)]
pub struct Schedule {
    pub interval: TimeSpec,
    pub first: TimeSpec,
}

/// `struct sockaddr_vm`.
#[repr(C)]
pub struct VsockAddress {
    family: u16,
    reserved: u16,
    port: u32,
    cid: u32,
    padding: u32,
}

impl VsockAddress {
    pub fn new(cid: u32, port: u32) -> Self {
        Self {
            family: AF_VSOCK,
            reserved: 0,
            port,
            cid,
            padding: 0,
        }
    }
}

// Files and terminals
calls! {
    open_for_both(path: &CStr) = OPEN [at(path), O_RDWR | O_NOCTTY | O_CLOEXEC];
    open_without_waiting(path: &CStr) = OPEN [at(path), O_NONBLOCK | O_NOCTTY | O_CLOEXEC];
    seek_to_end(fd: Fd) = LSEEK [fd, 0, SEEK_END];
    send_file(to: Fd, from: Fd, offset: &mut u64, size: usize)
        = SENDFILE [to, from, at_mut(offset), size];
    duplicate(fd: Fd) = FCNTL [fd, F_DUPFD_CLOEXEC, STDERR + 1];
    set_nonblocking(fd: Fd) = FCNTL [fd, F_SETFL, O_NONBLOCK];
    set_owner(fd: Fd, uid: u32) = FCHOWN [fd, uid as usize, SAME_GROUP];
    change_mode(path: &CStr, mode: usize) = CHMOD [at(path), mode];
    poll(entries: &mut [Poll]) = POLL [at_mut(entries), entries.len(), NONE];
    poll_once(entries: &mut [Poll]) = POLL [at_mut(entries), entries.len(), 0];
    unlock_terminal(master: Fd) = IOCTL [master, TIOCSPTLCK, at(&0u32)];
    open_terminal(master: Fd) = IOCTL [master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC];
}

// Sockets
calls! {
    vsock_socket() = SOCKET [AF_VSOCK.into(), SOCK_STREAM | O_CLOEXEC];
    connect(socket: Fd, address: &VsockAddress)
        = CONNECT [socket, at(address), size_of::<VsockAddress>()];
    bind(socket: Fd, address: &VsockAddress)
        = BIND [socket, at(address), size_of::<VsockAddress>()];
    listen(socket: Fd) = LISTEN [socket, 1];
    accept(socket: Fd) = ACCEPT4 [socket, 0, 0, O_CLOEXEC];
    shut_down_writing(socket: Fd) = SHUTDOWN [socket, SHUT_WR];
}

// Processes
calls! {
    move_break(end: usize) = BRK [end];
    kill(pid: Pid, signal: usize) = KILL [pid, signal];
    signal_fd(set: &u64) = SIGNALFD4 [NONE, at(set), SIGSET_SIZE, O_CLOEXEC];
    set_limit(resource: usize, limit: &Limit) = SETRLIMIT [resource, at(limit)];
    set_uid(uid: u32) = SETUID [uid as usize];
    set_gid(gid: u32) = SETGID [gid as usize];
    set_groups(groups: &[u32]) = SETGROUPS [groups.len(), at(groups)];
    execute(path: &CStr, arguments: &List, environment: &List)
        = EXECVE [at(path), at(arguments.pointers), at(environment.pointers)];
}

// The system
calls! {
    add_entropy(random: Fd, entropy: &Entropy) = IOCTL [random, RNDADDENTROPY, at(entropy)];
    reseed(random: Fd) = IOCTL [random, RNDRESEEDCRNG];
    new_timer() = TIMERFD_CREATE [CLOCK_MONOTONIC, O_CLOEXEC | O_NONBLOCK];
    set_timer(timer: Fd, schedule: &Schedule) = TIMERFD_SETTIME [timer, 0, at(schedule), 0];
    set_time(time: &TimeSpec) = CLOCK_SETTIME [CLOCK_REALTIME, at(time)];
}

/// Zeroed memory that is never freed. Only the pages that are touched cost anything.
pub fn allocate(size: usize) -> Result<&'static mut [u8]> {
    let start = move_break(0)?.next_multiple_of(align_of::<usize>());
    let end = move_break(start + size)?;
    if end != start + size {
        return Err(ENOMEM);
    }
    let pointer = core::ptr::with_exposed_provenance_mut(start);
    // SAFETY: the kernel has just given us these bytes. Nothing else moves the break, and it never
    // goes back.
    Ok(unsafe { core::slice::from_raw_parts_mut(pointer, size) })
}

/// A list of C strings for [`execute`], of any length.
pub struct List<'a> {
    /// The strings' addresses, and a null pointer.
    pointers: &'a [u8],
    strings: PhantomData<&'a c_char>,
}

impl<'a> List<'a> {
    /// `strings` is called twice: to count them, and to list them.
    pub fn new<I: Iterator<Item = &'a CStr>>(strings: impl Fn() -> I) -> Result<Self> {
        let count = strings().count();
        let pointers = allocate(size_of::<usize>() * (count + 1))?;
        let (slots, _) = pointers.as_chunks_mut();
        for (slot, string) in slots[..count].iter_mut().zip(strings()) {
            *slot = at(string).to_le_bytes();
        }
        Ok(Self {
            pointers,
            strings: PhantomData,
        })
    }
}

/// Fills `buffer` from a stream.
pub fn read_exact(fd: Fd, mut buffer: &mut [u8]) -> Result {
    while !buffer.is_empty() {
        match read(fd, buffer)? {
            0 => return Err(EPIPE),
            count => buffer = &mut buffer[count..],
        }
    }
    Ok(())
}

/// Says on standard error why the command cannot be run.
pub fn complain(parts: &[&CStr]) {
    say_as(c"vmm: ", parts);
}
