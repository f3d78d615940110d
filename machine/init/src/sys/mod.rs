//! Linux's system calls on x86-64, with their constants.
#![allow(unsafe_code, reason = "there is no C library to make system calls")]

mod call;
pub mod netlink;
pub mod number;
mod structures;

use core::ffi::CStr;

pub use self::call::{at, at_mut, call};
pub use self::constants::*;
use self::structures::AF_INET;
pub use self::structures::{InterfaceRequest, Route, SocketAddress, Strings, Termios, WindowSize};

/// The error is an `errno`.
pub type Result<T = ()> = core::result::Result<T, usize>;
/// A file descriptor.
pub type Fd = usize;
/// A process's ID.
pub type Pid = usize;

#[allow(missing_docs, reason = "the names are Linux's")]
mod constants {
    pub const STDIN: super::Fd = 0;
    pub const STDERR: super::Fd = 2;
    pub const EEXIST: usize = 17;
    pub const ENODEV: usize = 19;
    pub const EINVAL: usize = 22;
    pub const MS_RDONLY: usize = 1;
    pub const MS_BIND: usize = 0x1000;
    pub const MS_MOVE: usize = 0x2000;
    pub const O_CLOEXEC: usize = 0x8_0000;
    pub const PATH_MAX: usize = 4096;
    pub const SIGKILL: usize = 9;
    pub const SIGUSR1: usize = 10;
    pub const SIGUSR2: usize = 12;
    pub const SIGTERM: usize = 15;
    pub const SIGCHLD: usize = 17;
    pub const SIGSET_SIZE: usize = 8;
}

const O_WRONLY: usize = 0o1;
const O_CREAT: usize = 0o100;
const O_EXCL: usize = 0o200;
const F_OK: usize = 0;
const X_OK: usize = 1;
const SIG_SETMASK: usize = 2;
const SOCK_DGRAM: usize = 2;
const WNOHANG: usize = 1;
const EVERY_PROCESS: usize = usize::MAX;
const REBOOT_MAGIC_1: usize = 0xfee1_dead;
const REBOOT_MAGIC_2: usize = 0x2812_1969;

const TCGETS: usize = 0x5401;
const TCSETS: usize = 0x5402;
const TCSBRK: usize = 0x5409;
const TIOCSCTTY: usize = 0x540e;
const TIOCSWINSZ: usize = 0x5414;
const TIOCMBIS: usize = 0x5416;
const SIOCADDRT: usize = 0x890b;
const SIOCSIFFLAGS: usize = 0x8914;
const SIOCSIFADDR: usize = 0x8916;
const SIOCSIFNETMASK: usize = 0x891c;
const SIOCGIFINDEX: usize = 0x8933;

// Files
crate::calls! {
    open(path: &CStr) = OPEN [at(path), O_CLOEXEC];
    create(path: &CStr) = OPEN [at(path), O_CLOEXEC | O_WRONLY | O_CREAT | O_EXCL, 0o644];
    close(fd: Fd) = CLOSE [fd];
    read(fd: Fd, buffer: &mut [u8]) = READ [fd, at_mut(buffer), buffer.len()];
    read_at(fd: Fd, buffer: &mut [u8], offset: usize)
        = PREAD64 [fd, at_mut(buffer), buffer.len(), offset];
    write(fd: Fd, bytes: &[u8]) = WRITE [fd, at(bytes), bytes.len()];
    dup2(old: Fd, new: Fd) = DUP2 [old, new];
    make_pipe(ends: &mut [u32; 2]) = PIPE2 [at_mut(ends), O_CLOEXEC];
    check_exists(path: &CStr) = ACCESS [at(path), F_OK];
    check_executable(path: &CStr) = ACCESS [at(path), X_OK];
    chdir(path: &CStr) = CHDIR [at(path)];
    mkdir(path: &CStr) = MKDIR [at(path), 0o755];
    rmdir(path: &CStr) = RMDIR [at(path)];
    unlink(path: &CStr) = UNLINK [at(path)];
    symlink(target: &CStr, path: &CStr) = SYMLINK [at(target), at(path)];
}

// Terminals
crate::calls! {
    get_termios(fd: Fd, termios: &mut Termios) = IOCTL [fd, TCGETS, at_mut(termios)];
    set_termios(fd: Fd, termios: &Termios) = IOCTL [fd, TCSETS, at(termios)];
    drain(fd: Fd) = IOCTL [fd, TCSBRK, 1];
    take_terminal(fd: Fd) = IOCTL [fd, TIOCSCTTY, 1];
    set_window_size(fd: Fd, size: &WindowSize) = IOCTL [fd, TIOCSWINSZ, at(size)];
    raise_modem_lines(fd: Fd, lines: &u32) = IOCTL [fd, TIOCMBIS, at(lines)];
}

// The network
crate::calls! {
    udp_socket() = SOCKET [AF_INET.into(), SOCK_DGRAM | O_CLOEXEC];
    set_interface_flags(socket: Fd, request: &InterfaceRequest<u16>)
        = IOCTL [socket, SIOCSIFFLAGS, at(request)];
    set_interface_address(socket: Fd, request: &InterfaceRequest<SocketAddress>)
        = IOCTL [socket, SIOCSIFADDR, at(request)];
    set_interface_netmask(socket: Fd, request: &InterfaceRequest<SocketAddress>)
        = IOCTL [socket, SIOCSIFNETMASK, at(request)];
    get_interface_index(socket: Fd, request: &mut InterfaceRequest<u32>)
        = IOCTL [socket, SIOCGIFINDEX, at_mut(request)];
    add_route(socket: Fd, route: &Route) = IOCTL [socket, SIOCADDRT, at(route)];
}

// Processes
crate::calls! {
    getpid() = GETPID [];
    fork() = FORK [];
    setsid() = SETSID [];
    execve(path: &CStr, arguments: &Strings, environment: &Strings)
        = EXECVE [at(path), at(arguments), at(environment)];
    wait(status: &mut u32) = WAIT4 [EVERY_PROCESS, at_mut(status)];
    reap(status: &mut u32) = WAIT4 [EVERY_PROCESS, at_mut(status), WNOHANG];
    signal_all(signal: usize) = KILL [EVERY_PROCESS, signal];
    set_blocked_signals(set: &u64) = RT_SIGPROCMASK [SIG_SETMASK, at(set), 0, SIGSET_SIZE];
    wait_for_signal(set: &u64) = RT_SIGTIMEDWAIT [at(set), 0, 0, SIGSET_SIZE];
}

// The system
crate::calls! {
    mount(source: &CStr, target: &CStr, kind: &CStr, flags: usize, options: &CStr)
        = MOUNT [at(source), at(target), at(kind), flags, at(options)];
    unmount(path: &CStr) = UMOUNT2 [at(path)];
    chroot(path: &CStr) = CHROOT [at(path)];
    sync() = SYNC [];
    reboot(command: usize) = REBOOT [REBOOT_MAGIC_1, REBOOT_MAGIC_2, command];
    set_hostname(name: &[u8]) = SETHOSTNAME [at(name), name.len()];
    load_module(fd: Fd) = FINIT_MODULE [fd, at(c"")];
}

/// A signal's bit in a set.
pub const fn signal_bit(signal: usize) -> u64 {
    1 << (signal - 1)
}

/// The two ends of a pipe.
pub struct Pipe {
    /// The end to read from.
    pub reader: Fd,
    /// The end to write to.
    pub writer: Fd,
}

impl Pipe {
    /// A new pipe.
    pub fn new() -> Result<Self> {
        let mut ends = [0; 2];
        make_pipe(&mut ends)?;
        Ok(Self {
            reader: ends[0] as Fd,
            writer: ends[1] as Fd,
        })
    }
}

/// Ends this process.
pub fn exit(status: usize) -> ! {
    loop {
        // SAFETY: no pointer is passed.
        _ = unsafe { call(number::EXIT_GROUP, [status]) };
    }
}

/// Runs `child` in a new process, which exits with the status that it returns.
pub fn spawn(child: impl FnOnce() -> usize) -> Result<Pid> {
    match fork()? {
        0 => exit(child()),
        pid => Ok(pid),
    }
}

/// Writes all of `bytes`.
pub fn write_all(fd: Fd, mut bytes: &[u8]) -> Result {
    while !bytes.is_empty() {
        let count = write(fd, bytes)?;
        bytes = &bytes[count..];
    }
    Ok(())
}

/// Creates a file that holds these parts, unless there is one.
pub fn write_new_file(path: &CStr, parts: &[&[u8]]) -> Result {
    let file = create(path)?;
    for part in parts {
        write_all(file, part)?;
    }
    close(file)?;
    Ok(())
}

/// Makes a directory and its parents, as far as it can.
pub fn make_directories(path: &CStr) {
    let mut prefix = [0; PATH_MAX];
    let bytes = path.to_bytes_with_nul().iter().take(PATH_MAX - 1);
    for (length, &byte) in bytes.enumerate() {
        if matches!(byte, b'/' | 0)
            && let Ok(directory) = CStr::from_bytes_until_nul(&prefix)
        {
            _ = mkdir(directory);
        }
        prefix[length] = byte;
    }
}

/// The parts, joined in `buffer`, unless they do not fit.
pub fn join<'a>(buffer: &'a mut [u8], parts: &[&[u8]]) -> Option<&'a CStr> {
    let mut slots = buffer.iter_mut();
    for &byte in parts.iter().copied().flatten() {
        *slots.next()? = byte;
    }
    *slots.next()? = 0;
    CStr::from_bytes_until_nul(buffer).ok()
}

/// Reads a small file, as much as fits.
pub fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let file = open(path)?;
    // A file in /proc gives a page at a time.
    let mut length = 0;
    let outcome = loop {
        match read(file, &mut buffer[length..]) {
            Ok(0) => break Ok(&buffer[..length]),
            Ok(count) => length += count,
            Err(errno) => break Err(errno),
        }
    };
    _ = close(file);
    outcome
}

/// Something could not be set up, and standard error has been told what.
pub struct Incomplete;

/// Prints a line on standard error, after a prefix that says who speaks.
pub fn say_as(prefix: &CStr, parts: &[&CStr]) {
    _ = write_all(STDERR, prefix.to_bytes());
    for part in parts {
        _ = write_all(STDERR, part.to_bytes());
    }
    _ = write_all(STDERR, b"\n");
}

/// Prints a line as the init.
pub(crate) fn say(parts: &[&CStr]) {
    say_as(c"init: ", parts);
}
