//! An image that is fit to be mapped into a guest.

use std::fs::File;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use vmm_memory::{Backing, RegionKind, RegionSpec};

use crate::image::Image;

/// Linux maps persistent memory in units of this size.
const ALIGNMENT: u64 = 2 << 20;

/// Why an image cannot be persistent memory.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// There is nothing to map.
    #[error("it is empty")]
    Empty,
    /// The host's disk, or the user's quota, cannot fill its holes.
    #[error("{0}; a writable one needs room for all of its size")]
    NoRoom(#[source] std::io::Error),
}

/// The file behind persistent memory.
#[derive(Debug)]
pub struct PmemFile {
    file: Arc<File>,
    size: u64,
    read_only: bool,
}

impl PmemFile {
    /// Checks an image. Unless it is `read_only`, the host reserves room for all of it.
    pub fn new(image: Image, read_only: bool) -> Result<Self, FileError> {
        let size = image.size();
        if size == 0 {
            return Err(FileError::Empty);
        }
        if !read_only {
            // A store into a hole cannot fail as a write does: on a full disk, it would end the
            // process by SIGBUS.
            let reserved = fallocate(image.file(), FallocateFlags::KEEP_SIZE, 0, size);
            if let Err(error @ (Errno::NOSPC | Errno::DQUOT)) = reserved {
                return Err(FileError::NoRoom(error.into()));
            }
        }
        Ok(Self {
            file: Arc::new(image.into_file()),
            size,
            read_only,
        })
    }

    /// The file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The region that shows the file at `base`.
    pub(super) fn region_at(&self, base: u64) -> RegionSpec {
        RegionSpec {
            base,
            size: self.size.next_multiple_of(ALIGNMENT),
            kind: RegionKind::Device,
            backing: Backing::File {
                file: self.file.clone(),
                offset: 0,
                shared: !self.read_only,
            },
            read_only: self.read_only,
        }
    }
}
