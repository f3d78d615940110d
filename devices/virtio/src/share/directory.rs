//! The host's end of a share.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};

/// An open directory.
#[derive(Debug)]
pub struct Directory(Arc<OwnedFd>);

impl Directory {
    /// Opens a directory that the monitor's user can read.
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = rustix::fs::open(path, flags, Mode::empty())?;
        Ok(Self(Arc::new(directory)))
    }

    pub(super) fn descriptor(&self) -> Arc<OwnedFd> {
        self.0.clone()
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
