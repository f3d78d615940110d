//! What the host tells the init: a file of keys and values, each ended by a NUL.

use core::ffi::CStr;
use core::str::FromStr;

/// Where the file is.
pub const PATH: &CStr = c"/.vmm/settings";
/// The most bytes that the init reads of it.
pub const MAX_SIZE: usize = 16 << 10;

/// The meaning of a value. A key is one byte, which the value follows directly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Key {
    /// The path of a module to load. Modules are loaded in order.
    Module = b'm',
    /// The root disk, as `root=` names it.
    Root = b'r',
    /// Its filesystem's type.
    RootType = b't',
    /// Its mount options.
    RootOptions = b'o',
    /// Present if it is to be mounted read-only.
    ReadOnly = b'R',
    /// The program to start on it.
    Init = b'i',
    /// Present if the console's input comes from a pipe or a file, and not from a terminal.
    Piped = b'p',
    /// `NAME=value` for the shell's environment.
    Environment = b'e',
    /// The terminal's height, in decimal.
    Rows = b'h',
    /// The terminal's width, in decimal.
    Columns = b'w',
    /// The network interface to set up. The next seven go with it.
    Interface = b'I',
    /// Its address.
    Address = b'A',
    /// Its netmask.
    Netmask = b'N',
    /// The default router.
    Gateway = b'G',
    /// Its IPv6 address.
    AddressV6 = b'6',
    /// The length of that network's prefix, in decimal.
    PrefixV6 = b'P',
    /// The default router for IPv6.
    GatewayV6 = b'g',
    /// The text of `/etc/resolv.conf`.
    Resolver = b'D',
    /// The tag of a shared directory.
    ShareTag = b's',
    /// Where to mount it. The n-th of these goes with the n-th tag.
    ShareMountPoint = b'S',
    /// The tag of a share that is read-only.
    ShareReadOnly = b'O',
    /// The tag of a share of a single file.
    ShareOfFile = b'F',
}

impl From<Key> for u8 {
    fn from(key: Key) -> Self {
        key as Self
    }
}

/// The file's contents, or anything else in its format. The keys may be of any type that is a byte.
#[derive(Clone, Copy)]
pub struct Settings<'a>(pub &'a [u8]);

impl<'a> Settings<'a> {
    /// Every value of a key, in order.
    pub fn all(self, key: impl Into<u8>) -> impl Iterator<Item = &'a CStr> {
        let key = key.into();
        let entries = self.0.split_inclusive(|&byte| byte == 0);
        entries.filter_map(move |entry| {
            let value = entry.strip_prefix(&[key])?;
            CStr::from_bytes_with_nul(value).ok()
        })
    }

    /// The first value of a key.
    pub fn get(self, key: impl Into<u8>) -> Option<&'a CStr> {
        self.all(key).next()
    }

    /// Whether a key is there.
    pub fn has(self, key: impl Into<u8>) -> bool {
        self.get(key).is_some()
    }

    /// The first value of a key, if it can be read as a `T`.
    pub fn parse<T: FromStr>(self, key: impl Into<u8>) -> Option<T> {
        self.get(key)?.to_str().ok()?.parse().ok()
    }
}
