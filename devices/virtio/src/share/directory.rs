//! The host's end of a share.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, FileType, Mode, OFlags};

/// An open directory, or a regular file that is shared alone.
#[derive(Debug)]
pub struct Directory {
    descriptor: Arc<OwnedFd>,
    is_lone_file: bool,
}

impl Directory {
    /// Opens a directory or a regular file that the monitor's user can read.
    pub fn open(path: &Path) -> io::Result<Self> {
        // To open a device or a FIFO may have effects.
        let is_lone_file = match FileType::from_raw_mode(fs::stat(path)?.st_mode) {
            FileType::Directory => false,
            FileType::RegularFile => true,
            _ => {
                let problem = "it is neither a directory nor a regular file";
                return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
            }
        };
        let mut flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        flags.set(OFlags::DIRECTORY, !is_lone_file);
        Ok(Self {
            descriptor: Arc::new(fs::open(path, flags, Mode::empty())?),
            is_lone_file,
        })
    }

    pub(super) fn is_lone_file(&self) -> bool {
        self.is_lone_file
    }

    pub(super) fn descriptor(&self) -> Arc<OwnedFd> {
        self.descriptor.clone()
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
