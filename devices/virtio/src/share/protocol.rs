//! The FUSE protocol's numbers and layouts, as of version 7.31 (Linux's `include/uapi/linux/fuse.h`).

use rustix::fs::{Stat, StatVfs};
use rustix::io::{Errno, Result};

use vmm_chipset::bus::value_of;
use vmm_chipset::low_u32;

pub const IN_HEADER_SIZE: usize = 40;
pub const OUT_HEADER_SIZE: usize = 16;
/// The arguments of READ and WRITE, which a WRITE's data follows.
pub const TRANSFER_SIZE: usize = 40;
pub const ROOT: u64 = 1;

pub const LOOKUP: u32 = 1;
pub const FORGET: u32 = 2;
pub const GETATTR: u32 = 3;
pub const SETATTR: u32 = 4;
pub const READLINK: u32 = 5;
pub const SYMLINK: u32 = 6;
pub const MKNOD: u32 = 8;
pub const MKDIR: u32 = 9;
pub const UNLINK: u32 = 10;
pub const RMDIR: u32 = 11;
pub const RENAME: u32 = 12;
pub const LINK: u32 = 13;
pub const OPEN: u32 = 14;
pub const READ: u32 = 15;
pub const WRITE: u32 = 16;
pub const STATFS: u32 = 17;
pub const RELEASE: u32 = 18;
pub const FSYNC: u32 = 20;
pub const INIT: u32 = 26;
pub const OPENDIR: u32 = 27;
pub const READDIR: u32 = 28;
pub const RELEASEDIR: u32 = 29;
pub const FSYNCDIR: u32 = 30;
pub const CREATE: u32 = 35;
pub const DESTROY: u32 = 38;
pub const BATCH_FORGET: u32 = 42;
pub const FALLOCATE: u32 = 43;
pub const RENAME2: u32 = 45;

// The fields of SETATTR that count.
pub const SET_MODE: u32 = 1 << 0;
pub const SET_SIZE: u32 = 1 << 3;
pub const SET_ATIME: u32 = 1 << 4;
pub const SET_MTIME: u32 = 1 << 5;
pub const SET_HANDLE: u32 = 1 << 6;
pub const SET_ATIME_NOW: u32 = 1 << 7;
pub const SET_MTIME_NOW: u32 = 1 << 8;

/// How long the guest may trust a name or attributes, which is how long a change on the host may go unseen.
const VALID_SECONDS: u64 = 1;
const NAME_MAX: usize = 255;

/// A request's arguments.
pub struct Arguments<'a>(pub &'a [u8]);

impl<'a> Arguments<'a> {
    pub fn skip(&mut self, size: usize) -> Result<&'a [u8]> {
        self.0.split_off(..size).ok_or(Errno::INVAL)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.skip(4).map(value_of).map(low_u32)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.skip(8).map(value_of)
    }

    pub fn string(&mut self) -> Result<&'a [u8]> {
        let length = self
            .0
            .iter()
            .position(|&byte| byte == 0)
            .ok_or(Errno::INVAL)?;
        Ok(&self.skip(length + 1)?[..length])
    }

    /// The name of an entry in a directory, which cannot lead anywhere else.
    pub fn name(&mut self) -> Result<&'a [u8]> {
        match self.string()? {
            name if name.len() > NAME_MAX => Err(Errno::NAMETOOLONG),
            name if name.contains(&b'/') || matches!(name, b"" | b"." | b"..") => Err(Errno::INVAL),
            name => Ok(name),
        }
    }
}

/// A structure whose 64-bit fields come before its 32-bit ones.
pub fn fields(wide: &[u64], narrow: &[u32]) -> Vec<u8> {
    wide.iter()
        .flat_map(|field| field.to_le_bytes())
        .chain(narrow.iter().flat_map(|field| field.to_le_bytes()))
        .collect()
}

fn attributes(stat: &Stat) -> Vec<u8> {
    let [size, blocks, atime, mtime, ctime, block_size] = [
        stat.st_size,
        stat.st_blocks,
        stat.st_atime,
        stat.st_mtime,
        stat.st_ctime,
        stat.st_blksize,
    ]
    .map(i64::cast_unsigned);
    let [atime_ns, mtime_ns, ctime_ns, links, device, block_size] = [
        stat.st_atime_nsec,
        stat.st_mtime_nsec,
        stat.st_ctime_nsec,
        stat.st_nlink,
        stat.st_rdev,
        block_size,
    ]
    .map(low_u32);
    fields(
        &[stat.st_ino, size, blocks, atime, mtime, ctime],
        &[
            atime_ns,
            mtime_ns,
            ctime_ns,
            stat.st_mode,
            links,
            stat.st_uid,
            stat.st_gid,
            device,
            block_size,
            0,
        ],
    )
}

pub fn attributes_out(stat: &Stat) -> Vec<u8> {
    [fields(&[VALID_SECONDS], &[0, 0]), attributes(stat)].concat()
}

pub fn entry_out(node: u64, stat: &Stat) -> Vec<u8> {
    [
        fields(&[node, 0, VALID_SECONDS, VALID_SECONDS], &[0, 0]),
        attributes(stat),
    ]
    .concat()
}

/// Says that a name does not exist, in the form that the guest may cache.
pub fn no_entry_out() -> Vec<u8> {
    fields(&[0, 0, VALID_SECONDS, 0], &[0; 24])
}

/// The guest keeps a file's cached pages until it sees its size or time change.
pub fn open_out(handle: u64) -> Vec<u8> {
    const KEEP_CACHE: u32 = 1 << 1;
    fields(&[handle], &[KEEP_CACHE, 0])
}

pub fn statfs_out(stat: &StatVfs) -> Vec<u8> {
    let mut sizes = [0; 10];
    sizes[..3].copy_from_slice(&[stat.f_bsize, stat.f_namemax, stat.f_frsize].map(low_u32));
    fields(
        &[
            stat.f_blocks,
            stat.f_bfree,
            stat.f_bavail,
            stat.f_files,
            stat.f_ffree,
        ],
        &sizes,
    )
}

pub fn init_out(arguments: &mut Arguments) -> Result<Vec<u8>> {
    /// Asynchronous reads, large writes, automatic invalidation, parallel lookups, and a limit on pages.
    const WANTED: u32 = 1 << 0 | 1 << 5 | 1 << 12 | 1 << 18 | 1 << 22;
    const MAX_PAGES: u32 = 256;
    let (major, minor, readahead, offered) = (
        arguments.u32()?,
        arguments.u32()?,
        arguments.u32()?,
        arguments.u32()?,
    );
    if major != 7 || minor < 31 {
        return Err(Errno::PROTO);
    }
    let mut words = [0; 16];
    words[..8].copy_from_slice(&[
        7,
        31,
        readahead,
        offered & WANTED,
        0,
        MAX_PAGES * 4096,
        1,
        MAX_PAGES,
    ]);
    Ok(fields(&[], &words))
}
