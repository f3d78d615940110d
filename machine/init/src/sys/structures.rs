//! The structures that system calls take.

use core::ffi::{CStr, c_char};
use core::net::Ipv4Addr;

pub(super) const AF_INET: u16 = 2;

/// The kernel's `struct termios`.
#[derive(Default)]
#[repr(C)]
pub struct Termios {
    pub(crate) input: u32,
    pub(crate) output: u32,
    pub(crate) control: u32,
    pub(crate) local: u32,
    line: u8,
    characters: [u8; 19],
}

impl Termios {
    /// Whether input is read in lines.
    pub fn is_canonical(&self) -> bool {
        const ICANON: u32 = 2;
        self.local & ICANON != 0
    }

    /// The character that ends input, unless it is switched off.
    pub fn end_of_file(&self) -> Option<u8> {
        const VEOF: usize = 4;
        const DISABLED: u8 = 0;
        Some(self.characters[VEOF]).filter(|&character| character != DISABLED)
    }

    /// Outside canonical mode, lets a read return nothing rather than wait.
    pub fn never_wait(&mut self) {
        const VTIME: usize = 5;
        const VMIN: usize = 6;
        self.characters[VTIME] = 0;
        self.characters[VMIN] = 0;
    }
}

/// `struct winsize`.
#[repr(C)]
pub struct WindowSize {
    rows: u16,
    columns: u16,
    pixels: [u16; 2],
}

impl WindowSize {
    /// A size that is not known in pixels.
    pub fn new(rows: u16, columns: u16) -> Self {
        Self {
            rows,
            columns,
            pixels: [0; 2],
        }
    }
}

/// `struct sockaddr_in`.
#[repr(C)]
pub struct SocketAddress {
    family: u16,
    port: u16,
    address: [u8; 4],
    padding: [u8; 8],
}

impl SocketAddress {
    /// An address without a port.
    pub fn new(address: Ipv4Addr) -> Self {
        Self {
            family: AF_INET,
            port: 0,
            address: address.octets(),
            padding: [0; 8],
        }
    }
}

/// `struct ifreq`, with a `T` at the start of its union.
#[repr(C)]
pub struct InterfaceRequest<T> {
    name: [u8; 16],
    pub(crate) value: T,
    /// As large as the union, so that the kernel never reads beyond the structure.
    padding: [u8; 24],
}

impl<T> InterfaceRequest<T> {
    /// A request about the interface with this name.
    pub fn new(interface: &[u8], value: T) -> Self {
        let mut name = [0; 16];
        let length = interface.len().min(name.len() - 1);
        name[..length].copy_from_slice(&interface[..length]);
        Self {
            name,
            value,
            padding: [0; 24],
        }
    }
}

/// `struct rtentry`.
#[repr(C)]
pub struct Route {
    unused: u64,
    destination: SocketAddress,
    gateway: SocketAddress,
    mask: SocketAddress,
    flags: u16,
    rest: [u16; 31],
}

impl Route {
    /// The default route.
    pub fn default_via(gateway: SocketAddress) -> Self {
        const RTF_UP: u16 = 1;
        const RTF_GATEWAY: u16 = 2;
        Self {
            unused: 0,
            destination: SocketAddress::new(Ipv4Addr::UNSPECIFIED),
            gateway,
            mask: SocketAddress::new(Ipv4Addr::UNSPECIFIED),
            flags: RTF_UP | RTF_GATEWAY,
            rest: [0; 31],
        }
    }
}

/// More than the kernel ever gives an init, with the null pointer after them.
const MAX_STRINGS: usize = 80;

/// A list of C strings for `execve`. Those beyond its room are dropped.
#[repr(C)]
pub struct Strings<'a> {
    /// `None` is a null pointer.
    pointers: [Option<&'a c_char>; MAX_STRINGS],
    count: usize,
}

impl Default for Strings<'_> {
    fn default() -> Self {
        Self {
            pointers: [None; MAX_STRINGS],
            count: 0,
        }
    }
}

impl<'a> Strings<'a> {
    /// Adds a string at the end.
    pub fn push(&mut self, string: &'a CStr) {
        if self.count < MAX_STRINGS - 1 {
            // SAFETY: a C string has at least its NUL.
            self.pointers[self.count] = unsafe { string.as_ptr().as_ref() };
            self.count += 1;
        }
    }
}
