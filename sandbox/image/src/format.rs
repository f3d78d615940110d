//! EROFS's structures on disk, with the field names of Linux's `fs/erofs/erofs_fs.h`.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{Immutable, IntoBytes};

pub(crate) const BLOCK_BITS: u8 = 12;
pub(crate) const BLOCK: usize = 1 << BLOCK_BITS;
pub(crate) const MAGIC: u32 = 0xe0f5_e1e2;
pub(crate) const SUPERBLOCK_OFFSET: u64 = 1024;
/// An inode's address, its nid, counts units of this size from the start of the inodes.
pub(crate) const NID_UNIT: usize = 32;
/// The `i_format` of an extended inode whose data is one run of blocks.
pub(crate) const EXTENDED_FLAT_PLAIN: u16 = 1;
/// Extended attributes are aligned to, and counted in, units of this size.
pub(crate) const XATTR_UNIT: usize = size_of::<XattrEntry>();
/// The `e_name_index` of the prefix `user.`.
pub(crate) const XATTR_INDEX_USER: u8 = 1;
/// The `e_name_index` of `system.posix_acl_access`, which is a whole name.
pub(crate) const XATTR_INDEX_POSIX_ACL_ACCESS: u8 = 2;
/// The `e_name_index` of `system.posix_acl_default`.
pub(crate) const XATTR_INDEX_POSIX_ACL_DEFAULT: u8 = 3;
/// The `e_name_index` of the prefix `trusted.`.
pub(crate) const XATTR_INDEX_TRUSTED: u8 = 4;
/// The `e_name_index` of the prefix `security.`.
pub(crate) const XATTR_INDEX_SECURITY: u8 = 6;

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct Superblock {
    pub magic: U32,
    pub checksum: U32,
    pub feature_compat: U32,
    pub blkszbits: u8,
    pub sb_extslots: u8,
    pub root_nid: U16,
    pub inos: U64,
    pub build_time: U64,
    pub build_time_nsec: U32,
    pub blocks: U32,
    pub meta_blkaddr: U32,
    pub xattr_blkaddr: U32,
    pub uuid: [u8; 16],
    pub volume_name: [u8; 16],
    pub feature_incompat: U32,
    pub available_compr_algs: U16,
    pub extra_devices: U16,
    pub devt_slotoff: U16,
    pub dirblkbits: u8,
    pub reserved: [u8; 5],
    pub packed_nid: U64,
    pub reserved2: [u8; 24],
}

/// The extended form of an inode.
#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct Inode {
    pub i_format: U16,
    /// The size of the extended attributes that follow, in units. Their header counts as one.
    pub i_xattr_icount: U16,
    pub i_mode: U16,
    pub i_reserved: U16,
    pub i_size: U64,
    /// The first block of the data, or a device's number.
    pub i_u: U32,
    pub i_ino: U32,
    pub i_uid: U32,
    pub i_gid: U32,
    pub i_mtime: U64,
    pub i_mtime_nsec: U32,
    pub i_nlink: U32,
    pub i_reserved2: [u8; 16],
}

/// What stands between an inode and its extended attributes. By default none is shared.
#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct XattrHeader {
    pub h_reserved: U32,
    pub h_shared_count: u8,
    pub h_reserved2: [u8; 7],
}

/// The start of an extended attribute. The name without its prefix follows, and then the value.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct XattrEntry {
    pub e_name_len: u8,
    pub e_name_index: u8,
    pub e_value_size: U16,
}

/// An entry of a directory.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct Dirent {
    pub nid: U64,
    /// Where the name is, from the start of the block.
    pub nameoff: U16,
    pub file_type: u8,
    pub reserved: u8,
}

const _: () = {
    assert!(size_of::<Superblock>() == 128);
    assert!(size_of::<Inode>() == 64);
    assert!(size_of::<XattrHeader>() == 12);
    assert!(size_of::<XattrEntry>() == 4);
    assert!(size_of::<Dirent>() == 12);
};

/// A directory entry's `file_type` for a file with this mode. These are Linux's `FT_*` numbers.
pub(crate) fn file_type(mode: u32) -> u8 {
    match mode & libc::S_IFMT {
        libc::S_IFREG => 1,
        libc::S_IFDIR => 2,
        libc::S_IFCHR => 3,
        libc::S_IFBLK => 4,
        libc::S_IFIFO => 5,
        libc::S_IFSOCK => 6,
        libc::S_IFLNK => 7,
        _ => 0,
    }
}

/// A device's number in Linux's 32-bit form, which has the major between two parts of the minor.
pub(crate) fn device_number(major: u32, minor: u32) -> u32 {
    let minor_low = minor & 0xff;
    let minor_high = minor & !0xff;
    minor_low | ((major & 0xfff) << 8) | (minor_high << 12)
}
