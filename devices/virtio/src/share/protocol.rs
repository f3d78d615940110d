//! The FUSE protocol's numbers and layouts, as of version 7.31 (Linux's
//! `include/uapi/linux/fuse.h`, whose names these are).
//!
//! A request's structure ends here after the last field that we use, unless a name follows it.

use zerocopy::little_endian::{I32, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR_VERSION: u32 = 7;
pub const MINOR_VERSION: u32 = 31;
pub const ROOT: u64 = 1;

// The opcodes.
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

// The flags of INIT.
pub const ASYNC_READ: u32 = 1 << 0;
pub const BIG_WRITES: u32 = 1 << 5;
pub const AUTO_INVAL_DATA: u32 = 1 << 12;
pub const PARALLEL_DIROPS: u32 = 1 << 18;
pub const MAX_PAGES: u32 = 1 << 22;

// The fields of SETATTR that count.
pub const FATTR_MODE: u32 = 1 << 0;
pub const FATTR_SIZE: u32 = 1 << 3;
pub const FATTR_ATIME: u32 = 1 << 4;
pub const FATTR_MTIME: u32 = 1 << 5;
pub const FATTR_FH: u32 = 1 << 6;
pub const FATTR_ATIME_NOW: u32 = 1 << 7;
pub const FATTR_MTIME_NOW: u32 = 1 << 8;

pub const FOPEN_KEEP_CACHE: u32 = 1 << 1;

/// The size of the whole `fuse_write_in`, which a WRITE's data follows.
pub const WRITE_IN_SIZE: usize = 40;
/// What a [`Dirent`] with its name is padded to.
pub const DIRENT_ALIGNMENT: usize = 8;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct InHeader {
    pub len: U32,
    pub opcode: U32,
    pub unique: U64,
    pub nodeid: U64,
    pub uid: U32,
    pub gid: U32,
    pub pid: U32,
    pub padding: U32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct OutHeader {
    pub len: U32,
    /// Zero, or an `errno` with a minus.
    pub error: I32,
    pub unique: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct InitIn {
    pub major: U32,
    pub minor: U32,
    pub max_readahead: U32,
    pub flags: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct InitOut {
    pub major: U32,
    pub minor: U32,
    pub max_readahead: U32,
    pub flags: U32,
    pub max_background: U16,
    pub congestion_threshold: U16,
    pub max_write: U32,
    pub time_gran: U32,
    pub max_pages: U16,
    pub map_alignment: U16,
    pub unused: [U32; 8],
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Attr {
    pub ino: U64,
    pub size: U64,
    pub blocks: U64,
    pub atime: U64,
    pub mtime: U64,
    pub ctime: U64,
    pub atimensec: U32,
    pub mtimensec: U32,
    pub ctimensec: U32,
    pub mode: U32,
    pub nlink: U32,
    pub uid: U32,
    pub gid: U32,
    pub rdev: U32,
    pub blksize: U32,
    pub padding: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct AttrOut {
    pub attr_valid: U64,
    pub attr_valid_nsec: U32,
    pub dummy: U32,
    pub attr: Attr,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct EntryOut {
    pub nodeid: U64,
    pub generation: U64,
    pub entry_valid: U64,
    pub attr_valid: U64,
    pub entry_valid_nsec: U32,
    pub attr_valid_nsec: U32,
    pub attr: Attr,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct SetattrIn {
    pub valid: U32,
    pub padding: U32,
    pub fh: U64,
    pub size: U64,
    pub lock_owner: U64,
    pub atime: U64,
    pub mtime: U64,
    pub ctime: U64,
    pub atimensec: U32,
    pub mtimensec: U32,
    pub ctimensec: U32,
    pub mode: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ForgetIn {
    pub nlookup: U64,
}

/// `count` times a [`ForgetOne`] follows.
#[derive(FromBytes)]
#[repr(C)]
pub struct BatchForgetIn {
    pub count: U32,
    pub dummy: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ForgetOne {
    pub nodeid: U64,
    pub nlookup: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct MknodIn {
    pub mode: U32,
    pub rdev: U32,
    pub umask: U32,
    pub padding: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct MkdirIn {
    pub mode: U32,
    pub umask: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct RenameIn {
    pub newdir: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Rename2In {
    pub newdir: U64,
    pub flags: U32,
    pub padding: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct LinkIn {
    pub oldnodeid: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct CreateIn {
    pub flags: U32,
    pub mode: U32,
    pub umask: U32,
    pub padding: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct OpenIn {
    pub flags: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct OpenOut {
    pub fh: U64,
    pub open_flags: U32,
    pub padding: U32,
}

/// The start of both `fuse_release_in` and `fuse_fsync_in`.
#[derive(FromBytes)]
#[repr(C)]
pub struct HandleIn {
    pub fh: U64,
}

/// The start of both `fuse_read_in`, which READDIR has too, and `fuse_write_in`.
#[derive(FromBytes)]
#[repr(C)]
pub struct TransferIn {
    pub fh: U64,
    pub offset: U64,
    pub size: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct WriteOut {
    pub size: U32,
    pub padding: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct FallocateIn {
    pub fh: U64,
    pub offset: U64,
    pub length: U64,
    pub mode: U32,
}

/// The answer to STATFS.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Kstatfs {
    pub blocks: U64,
    pub bfree: U64,
    pub bavail: U64,
    pub files: U64,
    pub ffree: U64,
    pub bsize: U32,
    pub namelen: U32,
    pub frsize: U32,
    pub padding: U32,
    pub spare: [U32; 6],
}

/// An entry in the answer to READDIR. Its name follows.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Dirent {
    pub ino: U64,
    pub off: U64,
    pub namelen: U32,
    pub r#type: U32,
}
