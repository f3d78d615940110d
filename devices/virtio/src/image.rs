//! A file or a host block device that holds a disk or persistent memory.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// Why a file cannot serve as an image.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The host refused.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It is a directory, a FIFO, a socket or a character device.
    #[error("it is neither a regular file nor a block device")]
    WrongKind,
    /// Another holds its lock.
    #[error("it is in use; give each guest a copy, or attach it read-only to all of them")]
    InUse,
}

/// A format of disk images that we do not read.
struct ForeignFormat {
    name: &'static str,
    offset: usize,
    magic: &'static [u8],
}

const FOREIGN_FORMATS: [ForeignFormat; 5] = [
    ForeignFormat {
        name: "qcow2",
        offset: 0,
        magic: b"QFI\xfb",
    },
    ForeignFormat {
        name: "VMDK",
        offset: 0,
        magic: b"KDMV",
    },
    ForeignFormat {
        name: "VHD",
        offset: 0,
        magic: b"conectix",
    },
    ForeignFormat {
        name: "VHDX",
        offset: 0,
        magic: b"vhdxfile",
    },
    ForeignFormat {
        name: "VDI",
        offset: 64,
        magic: &[0x7f, 0x10, 0xda, 0xbe],
    },
];

/// An open image.
#[derive(Debug)]
pub struct Image {
    file: File,
    size: u64,
}

impl Image {
    /// Opens a regular file or a block device.
    pub fn open(path: &Path, read_only: bool) -> Result<Self, OpenError> {
        // Without O_NONBLOCK, opening a FIFO would wait for its other end.
        let file = File::options()
            .read(true)
            .write(!read_only)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)?;
        Self::from_file(file)
    }

    /// Takes one that is open already. This moves its position, which no device uses.
    pub fn from_file(mut file: File) -> Result<Self, OpenError> {
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(OpenError::WrongKind);
        }
        // A block device's metadata has no size.
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size })
    }

    /// The file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Its size in bytes when it was opened.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Has a disk claim `size` bytes, whatever its file has. Reads past the file's end fail.
    pub fn claiming(self, size: u64) -> Self {
        Self { size, ..self }
    }

    /// The name of the format that it seems to have, if that is not raw. A guest may have written
    /// these bytes, so this is for a warning only.
    pub(crate) fn foreign_format(&self) -> Option<&'static str> {
        let mut head = [0; 128];
        self.file.read_exact_at(&mut head, 0).ok()?;
        let mut formats = FOREIGN_FORMATS.iter();
        let format = formats.find(|format| head[format.offset..].starts_with(format.magic))?;
        Some(format.name)
    }

    pub(crate) fn into_file(self) -> File {
        self.file
    }

    /// Locks the image against others who lock it: the writers if it is `read_only`, and otherwise
    /// all of them.
    pub fn lock(&self, read_only: bool) -> Result<(), OpenError> {
        let outcome = if read_only {
            self.file.try_lock_shared()
        } else {
            self.file.try_lock()
        };
        match outcome {
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse),
            // A file system without locks can still hold a disk.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
        }
    }
}
