//! A file that the user named, whose errors all name it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Memory, to_usize};

use crate::Error;

/// An open, regular file that is not empty.
pub struct Input {
    role: &'static str,
    pub path: PathBuf,
    pub file: File,
    pub size: u64,
}

impl Input {
    /// Opens `path`. Errors call it by its `role`.
    pub fn open(role: &'static str, path: &Path) -> Result<Self, Error> {
        let fail = |problem: &dyn Display| Error::file(role, path, problem);
        // Without O_NONBLOCK, opening a FIFO would wait for a writer.
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path);
        let file = file.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => fail(&"there is no such file; check the path"),
            io::ErrorKind::PermissionDenied => {
                fail(&"permission denied; make it readable, or use a copy that is")
            }
            _ => fail(&error),
        })?;
        match file.metadata().map_err(|error| fail(&error))? {
            metadata if metadata.is_dir() => Err(fail(&"it is a directory; name a file")),
            metadata if !metadata.is_file() => {
                Err(fail(&"it is not a regular file; copy its contents to one"))
            }
            metadata if metadata.len() == 0 => Err(fail(&"it is empty; get a whole copy")),
            metadata => Ok(Self {
                role,
                path: path.into(),
                file,
                size: metadata.len(),
            }),
        }
    }

    /// An error about this file.
    pub fn error(&self, problem: impl Display) -> Error {
        Error::file(self.role, &self.path, problem)
    }

    /// Checks that the file has `length` bytes at `offset`.
    pub fn require(&self, offset: u64, length: u64) -> Result<(), Error> {
        match offset.saturating_add(length) {
            end if end <= self.size => Ok(()),
            end => Err(self.error(format!(
                "it is truncated, with {} of {end} bytes; get a whole copy",
                self.size
            ))),
        }
    }

    /// Reads `length` bytes at `offset`.
    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        self.require(offset, length)?;
        let mut bytes = vec![0; to_usize(length)];
        self.file
            .read_exact_at(&mut bytes, offset)
            .map_err(|error| self.error(error))?;
        Ok(bytes)
    }

    /// Copies `length` bytes at `offset` to a guest-physical address.
    pub fn load(
        &self,
        offset: u64,
        length: u64,
        memory: &Memory,
        address: u64,
    ) -> Result<(), Error> {
        self.require(offset, length)?;
        let mut file = &self.file;
        file.seek(io::SeekFrom::Start(offset))
            .map_err(|error| self.error(error))?;
        let read = memory.mmap().read_exact_volatile_from(
            GuestAddress(address),
            &mut file,
            to_usize(length),
        );
        read.map_err(|error| self.error(error))
    }
}
