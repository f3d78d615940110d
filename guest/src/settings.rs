//! What the host tells the init: a file of keys and values, each ended by a NUL.

use core::ffi::CStr;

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
    /// The network interface to set up. The next four go with it, in dotted decimal.
    Interface = b'I',
    /// Its address.
    Address = b'A',
    /// Its netmask.
    Netmask = b'N',
    /// The default router.
    Gateway = b'G',
    /// The name server.
    Resolver = b'D',
    /// The tag of a shared directory.
    ShareTag = b's',
    /// Where to mount it. The n-th of these goes with the n-th tag.
    ShareMountPoint = b'S',
    /// The tag of a share that is read-only.
    ShareReadOnly = b'O',
    /// Present if the init is to be the agent. The remaining keys come in its request.
    Agent = b'g',
    /// An argument of the command, the first being the program.
    Argument = b'a',
    /// Its working directory.
    Directory = b'd',
    /// Its `USER[:GROUP]`.
    User = b'u',
    /// 64 random hexadecimal digits.
    Seed = b'x',
    /// The nanoseconds since 1970, in decimal.
    Time = b'T',
}

/// The file's contents.
#[derive(Clone, Copy)]
pub struct Settings<'a>(pub &'a [u8]);

impl<'a> Settings<'a> {
    /// Every value of a key, in order.
    pub fn all(self, key: Key) -> impl Iterator<Item = &'a CStr> {
        let entries = self.0.split_inclusive(|&byte| byte == 0);
        entries.filter_map(move |entry| {
            CStr::from_bytes_with_nul(entry.strip_prefix(&[key as u8])?).ok()
        })
    }

    /// The first value of a key.
    pub fn get(self, key: Key) -> Option<&'a CStr> {
        self.all(key).next()
    }

    /// The first value of a key, if it is a number.
    pub fn number(self, key: Key) -> Option<u16> {
        self.get(key)?.to_str().ok()?.parse().ok()
    }
}
