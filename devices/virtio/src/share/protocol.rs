//! The FUSE protocol's numbers and layouts, as of version 7.39 (Linux's
//! `include/uapi/linux/fuse.h`, whose names these are).
//!
//! A request's structure ends here after the last field that we use, unless a name follows it.

use zerocopy::little_endian::{I32, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR_VERSION: u32 = 7;
pub const MINOR_VERSION: u32 = 39;
/// That of the first Linux with virtio-fs.
pub const OLDEST_MINOR_VERSION: u32 = 31;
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
pub const SETXATTR: u32 = 21;
pub const GETXATTR: u32 = 22;
pub const LISTXATTR: u32 = 23;
pub const REMOVEXATTR: u32 = 24;
pub const INIT: u32 = 26;
pub const OPENDIR: u32 = 27;
pub const READDIR: u32 = 28;
pub const RELEASEDIR: u32 = 29;
pub const FSYNCDIR: u32 = 30;
pub const CREATE: u32 = 35;
pub const DESTROY: u32 = 38;
pub const IOCTL: u32 = 39;
pub const BATCH_FORGET: u32 = 42;
pub const FALLOCATE: u32 = 43;
pub const READDIRPLUS: u32 = 44;
pub const RENAME2: u32 = 45;
pub const LSEEK: u32 = 46;
pub const COPY_FILE_RANGE: u32 = 47;
pub const SYNCFS: u32 = 50;
pub const TMPFILE: u32 = 51;
pub const STATX: u32 = 52;

// The flags of INIT.
pub const ASYNC_READ: u32 = 1 << 0;
pub const ATOMIC_O_TRUNC: u32 = 1 << 3;
pub const BIG_WRITES: u32 = 1 << 5;
pub const DONT_MASK: u32 = 1 << 6;
pub const AUTO_INVAL_DATA: u32 = 1 << 12;
pub const DO_READDIRPLUS: u32 = 1 << 13;
pub const READDIRPLUS_AUTO: u32 = 1 << 14;
pub const PARALLEL_DIROPS: u32 = 1 << 18;
pub const MAX_PAGES: u32 = 1 << 22;
pub const CACHE_SYMLINKS: u32 = 1 << 23;
pub const HANDLE_KILLPRIV_V2: u32 = 1 << 28;
pub const INIT_EXT: u32 = 1 << 30;
/// It is in `flags2`, which starts with flag 32.
pub const DIRECT_IO_ALLOW_MMAP: u32 = 1 << (36 - 32);

// The fields of SETATTR that count.
pub const FATTR_MODE: u32 = 1 << 0;
pub const FATTR_UID: u32 = 1 << 1;
pub const FATTR_GID: u32 = 1 << 2;
pub const FATTR_SIZE: u32 = 1 << 3;
pub const FATTR_ATIME: u32 = 1 << 4;
pub const FATTR_MTIME: u32 = 1 << 5;
pub const FATTR_FH: u32 = 1 << 6;
pub const FATTR_ATIME_NOW: u32 = 1 << 7;
pub const FATTR_MTIME_NOW: u32 = 1 << 8;

pub const FOPEN_DIRECT_IO: u32 = 1 << 0;
pub const FOPEN_KEEP_CACHE: u32 = 1 << 1;
pub const FOPEN_NOFLUSH: u32 = 1 << 5;

/// A WRITE is of cached pages, and its handle and flags are any that would do.
pub const WRITE_CACHE: u32 = 1 << 0;
pub const FSYNC_FDATASYNC: u32 = 1 << 0;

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

/// With [`INIT_EXT`], `flags2` follows.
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
    pub flags2: U32,
    pub unused: [U32; 7],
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
    pub unused4: U32,
    pub uid: U32,
    pub gid: U32,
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

#[derive(FromBytes)]
#[repr(C)]
pub struct ReleaseIn {
    pub fh: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct FsyncIn {
    pub fh: U64,
    pub fsync_flags: U32,
}

/// READDIR has it too.
#[derive(FromBytes)]
#[repr(C)]
pub struct ReadIn {
    pub fh: U64,
    pub offset: U64,
    pub size: U32,
}

/// The data follows.
#[derive(FromBytes)]
#[repr(C)]
pub struct WriteIn {
    pub fh: U64,
    pub offset: U64,
    pub size: U32,
    pub write_flags: U32,
    pub lock_owner: U64,
    /// The open flags, as they are now.
    pub flags: U32,
    pub padding: U32,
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

#[derive(FromBytes)]
#[repr(C)]
pub struct LseekIn {
    pub fh: U64,
    pub offset: U64,
    pub whence: U32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct LseekOut {
    pub offset: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct CopyFileRangeIn {
    pub fh_in: U64,
    pub off_in: U64,
    pub nodeid_out: U64,
    pub fh_out: U64,
    pub off_out: U64,
    pub len: U64,
}

/// The name and the value follow.
#[derive(FromBytes)]
#[repr(C)]
pub struct SetxattrIn {
    pub size: U32,
    pub flags: U32,
}

/// LISTXATTR has it too. A `size` of zero asks for a [`GetxattrOut`].
#[derive(FromBytes)]
#[repr(C)]
pub struct GetxattrIn {
    pub size: U32,
    pub padding: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct GetxattrOut {
    pub size: U32,
    pub padding: U32,
}

/// What the argument points to follows.
#[derive(FromBytes)]
#[repr(C)]
pub struct IoctlIn {
    pub fh: U64,
    pub flags: U32,
    pub cmd: U32,
    pub arg: U64,
    pub in_size: U32,
    pub out_size: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct IoctlOut {
    pub result: I32,
    pub flags: U32,
    pub in_iovs: U32,
    pub out_iovs: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct SxTime {
    pub tv_sec: U64,
    pub tv_nsec: U32,
    pub reserved: U32,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Statx {
    pub mask: U32,
    pub blksize: U32,
    pub attributes: U64,
    pub nlink: U32,
    pub uid: U32,
    pub gid: U32,
    pub mode: U16,
    pub spare0: U16,
    pub ino: U64,
    pub size: U64,
    pub blocks: U64,
    pub attributes_mask: U64,
    pub atime: SxTime,
    pub btime: SxTime,
    pub ctime: SxTime,
    pub mtime: SxTime,
    pub rdev_major: U32,
    pub rdev_minor: U32,
    pub dev_major: U32,
    pub dev_minor: U32,
    pub spare2: [U64; 14],
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct StatxOut {
    pub attr_valid: U64,
    pub attr_valid_nsec: U32,
    pub flags: U32,
    pub spare: [U64; 2],
    pub stat: Statx,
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

/// An entry in the answer to READDIR. Its name follows. For READDIRPLUS, an [`EntryOut`] comes
/// first.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Dirent {
    pub ino: U64,
    pub off: U64,
    pub namelen: U32,
    pub r#type: U32,
}
