//! Tells the filesystem in a disk image by its magic number.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// A filesystem that a guest's root may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Filesystem {
    Ext4,
    Xfs,
    Squashfs,
    Erofs,
    Btrfs,
}

struct Signature {
    filesystem: Filesystem,
    offset: u64,
    magic: [u8; 4],
}

const SIGNATURES: [Signature; 4] = [
    Signature {
        filesystem: Filesystem::Xfs,
        offset: 0,
        magic: *b"XFSB",
    },
    Signature {
        filesystem: Filesystem::Squashfs,
        offset: 0,
        magic: *b"hsqs",
    },
    Signature {
        filesystem: Filesystem::Erofs,
        offset: 1024,
        magic: [0xe2, 0xe1, 0xf5, 0xe0],
    },
    Signature {
        filesystem: Filesystem::Btrfs,
        offset: 0x1_0040,
        magic: *b"_BHR",
    },
];

impl Filesystem {
    /// The filesystem in a disk image. One that has partitions most likely holds ext4.
    pub fn of(image: &File) -> Self {
        for signature in &SIGNATURES {
            let mut found = [0; 4];
            let is_read = image.read_exact_at(&mut found, signature.offset).is_ok();
            if is_read && found == signature.magic {
                return signature.filesystem;
            }
        }
        Self::Ext4
    }

    /// Linux's name for it, both as a type to mount and as a module.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Squashfs => "squashfs",
            Self::Erofs => "erofs",
            Self::Btrfs => "btrfs",
        }
    }
}
