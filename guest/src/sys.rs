//! Linux's system calls on x86-64, with their constants.
#![allow(unsafe_code, reason = "there is no C library to make system calls")]

use core::ffi::{CStr, c_char};

/// An `errno`.
pub type Result<T = ()> = core::result::Result<T, usize>;
pub type Fd = usize;
pub type Pid = usize;

pub const STDIN: Fd = 0;
pub const STDERR: Fd = 2;
pub const EEXIST: usize = 17;
pub const MS_RDONLY: usize = 1;
pub const MS_BIND: usize = 0x1000;
pub const MS_MOVE: usize = 0x2000;
pub const SIGKILL: usize = 9;
pub const SIGUSR1: usize = 10;
pub const SIGUSR2: usize = 12;
pub const SIGTERM: usize = 15;
pub const SIGCHLD: usize = 17;
const O_WRONLY_CREAT_EXCL: usize = 0o301;
pub const O_CLOEXEC: usize = 0x8_0000;
const EVERY_PROCESS: usize = usize::MAX;

/// Makes a call with these arguments, and zeros after them.
///
/// # Safety
/// Every pointer among the arguments must be valid for what the call does with it.
pub unsafe fn call<const N: usize>(number: usize, given: [usize; N]) -> Result<usize> {
    const MAX_ERRNO: usize = 4095;
    let [a, b, c, d, e] = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let result: usize;
    // SAFETY: the caller vouches for the arguments, and the kernel changes only the registers named here.
    unsafe {
        core::arch::asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    if result >= MAX_ERRNO.wrapping_neg() {
        Err(result.wrapping_neg())
    } else {
        Ok(result)
    }
}

/// Declares calls whose arguments are numbers, C strings, and references of the size that the call expects.
macro_rules! calls {
    ($($name:ident($($parameter:ident: $type:ty),*) = $number:literal [$($argument:expr),*];)*) => {$(
        pub fn $name($($parameter: $type),*) -> Result<usize> {
            // SAFETY: each pointer comes from a live reference that covers what the kernel reads or writes there.
            unsafe { call($number, [$($argument),*]) }
        }
    )*};
}

pub(crate) use calls;

pub fn at<T: ?Sized>(value: &T) -> usize {
    core::ptr::from_ref(value).cast::<u8>().expose_provenance()
}

pub fn at_mut<T: ?Sized>(value: &mut T) -> usize {
    core::ptr::from_mut(value).cast::<u8>().expose_provenance()
}

/// The kernel's `struct termios`.
#[derive(Default)]
#[repr(C)]
pub struct Termios {
    pub input: u32,
    pub output: u32,
    pub control: u32,
    pub local: u32,
    line: u8,
    characters: [u8; 19],
}

/// `struct ifreq`.
#[repr(C)]
pub struct InterfaceRequest([u8; 40]);

impl InterfaceRequest {
    pub fn new(name: &[u8], value: &[u8]) -> Self {
        let mut bytes = [0; 40];
        bytes[..15]
            .iter_mut()
            .zip(name)
            .for_each(|(byte, given)| *byte = *given);
        bytes[16..]
            .iter_mut()
            .zip(value)
            .for_each(|(byte, given)| *byte = *given);
        Self(bytes)
    }
}

/// `struct rtentry`.
#[derive(Default)]
#[repr(C)]
pub struct Route {
    pub unused: u64,
    pub destination: [u8; 16],
    pub gateway: [u8; 16],
    pub mask: [u8; 16],
    pub flags: u16,
    pub rest: [u16; 31],
}

/// A list of C strings for `execve`. Those beyond what the kernel ever gives an init are dropped.
#[repr(transparent)]
pub struct Strings<'a>([Option<&'a c_char>; 80]);

impl<'a> FromIterator<&'a CStr> for Strings<'a> {
    fn from_iter<I: IntoIterator<Item = &'a CStr>>(strings: I) -> Self {
        let mut list = [None; 80];
        let [slots @ .., _terminator] = &mut list;
        // SAFETY: a C string has at least its NUL.
        slots
            .iter_mut()
            .zip(strings)
            .for_each(|(slot, string)| *slot = unsafe { string.as_ptr().as_ref() });
        Self(list)
    }
}

calls! {
    read(fd: Fd, buffer: &mut [u8]) = 0 [fd, at_mut(buffer), buffer.len()];
    write(fd: Fd, bytes: &[u8]) = 1 [fd, at(bytes), bytes.len()];
    open(path: &CStr) = 2 [at(path), O_CLOEXEC];
    create(path: &CStr) = 2 [at(path), O_CLOEXEC | O_WRONLY_CREAT_EXCL, 0o644];
    close(fd: Fd) = 3 [fd];
    set_blocked_signals(set: &u64) = 14 [2, at(set), 0, 8];
    get_termios(fd: Fd, termios: &mut Termios) = 16 [fd, 0x5401, at_mut(termios)];
    set_termios(fd: Fd, termios: &Termios) = 16 [fd, 0x5402, at(termios)];
    drain(fd: Fd) = 16 [fd, 0x5409, 1];
    take_terminal(fd: Fd) = 16 [fd, 0x540e, 1];
    set_window_size(fd: Fd, size: &[u16; 4]) = 16 [fd, 0x5414, at(size)];
    raise_modem_lines(fd: Fd, lines: &u32) = 16 [fd, 0x5416, at(lines)];
    set_interface_flags(socket: Fd, request: &InterfaceRequest) = 16 [socket, 0x8914, at(request)];
    set_interface_address(socket: Fd, request: &InterfaceRequest) = 16 [socket, 0x8916, at(request)];
    set_interface_netmask(socket: Fd, request: &InterfaceRequest) = 16 [socket, 0x891c, at(request)];
    add_route(socket: Fd, route: &Route) = 16 [socket, 0x890b, at(route)];
    read_at(fd: Fd, buffer: &mut [u8], offset: usize) = 17 [fd, at_mut(buffer), buffer.len(), offset];
    check_exists(path: &CStr) = 21 [at(path), 0];
    check_executable(path: &CStr) = 21 [at(path), 1];
    dup2(old: Fd, new: Fd) = 33 [old, new];
    getpid() = 39 [];
    udp_socket() = 41 [2, 2 | O_CLOEXEC];
    fork() = 57 [];
    execve(path: &CStr, arguments: &Strings, environment: &Strings) = 59 [at(path), at(arguments), at(environment)];
    wait(status: &mut u32) = 61 [EVERY_PROCESS, at_mut(status)];
    reap() = 61 [EVERY_PROCESS, 0, 1];
    signal_all(signal: usize) = 62 [EVERY_PROCESS, signal];
    chdir(path: &CStr) = 80 [at(path)];
    mkdir(path: &CStr) = 83 [at(path), 0o755];
    unlink(path: &CStr) = 87 [at(path)];
    symlink(target: &CStr, path: &CStr) = 88 [at(target), at(path)];
    setsid() = 112 [];
    wait_for_signal(set: &u64) = 128 [at(set), 0, 0, 8];
    chroot(path: &CStr) = 161 [at(path)];
    sync() = 162 [];
    mount(source: &CStr, target: &CStr, kind: &CStr, flags: usize, options: &CStr)
        = 165 [at(source), at(target), at(kind), flags, at(options)];
    unmount(path: &CStr) = 166 [at(path)];
    reboot(command: usize) = 169 [0xfee1_dead, 0x2812_1969, command];
    set_hostname(name: &[u8]) = 170 [at(name), name.len()];
    pipe(ends: &mut [u32; 2]) = 293 [at_mut(ends), O_CLOEXEC];
    load_module(fd: Fd) = 313 [fd, at(c"")];
}

pub fn exit(status: usize) -> ! {
    loop {
        // SAFETY: no pointer is passed.
        let _ = unsafe { call(231, [status]) };
    }
}

/// Runs `child` in a new process, which exits with the status that it returns.
pub fn spawn(child: impl FnOnce() -> usize) -> Result<Pid> {
    match fork()? {
        0 => exit(child()),
        pid => Ok(pid),
    }
}

pub fn write_all(fd: Fd, mut bytes: &[u8]) -> Result {
    while !bytes.is_empty() {
        bytes = &bytes[write(fd, bytes)?..];
    }
    Ok(())
}

/// The parts, joined in `buffer`, unless they do not fit.
pub fn join<'a>(buffer: &'a mut [u8], parts: &[&[u8]]) -> Option<&'a CStr> {
    let mut slots = buffer.iter_mut();
    for &byte in parts.iter().copied().flatten().chain(&[0]) {
        *slots.next()? = byte;
    }
    CStr::from_bytes_until_nul(buffer).ok()
}

/// Reads a small file, as much as fits.
pub fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a mut [u8]> {
    let fd = open(path)?;
    // A file in /proc gives a page at a time.
    let mut length = 0;
    let outcome = loop {
        match read(fd, &mut buffer[length..]) {
            Ok(count @ 1..) => length += count,
            outcome => break outcome,
        }
    };
    close(fd).and(outcome)?;
    Ok(&mut buffer[..length])
}

/// Prints a line on the console.
pub fn say(parts: &[&CStr]) {
    for part in [c"init: "].iter().chain(parts).chain(&[c"\n"]) {
        let _ = write_all(STDERR, part.to_bytes());
    }
}
