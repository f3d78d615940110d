//! A file that the user named, whose errors all name it.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::FileError;

/// Why a file cannot be read as an [`Input`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InputProblem {
    #[error("there is no such file; check the path")]
    Missing,
    #[error("permission denied; make it readable, or use a copy that is")]
    Forbidden,
    #[error("it is a directory; name a file")]
    Directory,
    #[error("it is not a regular file; copy its contents to one")]
    Special,
    #[error("it is empty; get a whole copy")]
    Empty,
    #[error("it is truncated, with {size} of {needed} bytes; get a whole copy")]
    Truncated { size: u64, needed: u64 },
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for InputProblem {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::PermissionDenied => Self::Forbidden,
            _ => Self::Io(error),
        }
    }
}

/// An open, regular file that is not empty.
#[derive(Debug)]
pub struct Input {
    role: &'static str,
    path: PathBuf,
    file: File,
    size: u64,
}

impl Input {
    /// Opens `path`. Errors call it by its `role`.
    pub fn open(role: &'static str, path: &Path) -> Result<Self, FileError> {
        // Without O_NONBLOCK, opening a FIFO would wait for a writer.
        let opened = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path);
        match opened {
            Ok(file) => Self::from_file(role, path, file),
            Err(error) => Err(FileError::new(role, path, InputProblem::from(error))),
        }
    }

    /// Takes a file that is open already. `path` is only its name in errors.
    pub fn from_file(role: &'static str, path: &Path, file: File) -> Result<Self, FileError> {
        let size = regular_size(&file).map_err(|problem| FileError::new(role, path, problem))?;
        Ok(Self {
            role,
            path: path.into(),
            file,
            size,
        })
    }

    /// The name that the file was given by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The open file, to keep.
    pub fn into_file(self) -> File {
        self.file
    }

    /// Its size when it was opened.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// An error about this file.
    pub fn error(&self, problem: impl std::error::Error + Send + Sync + 'static) -> FileError {
        FileError::new(self.role, &self.path, problem)
    }

    /// Checks that the file has `length` bytes at `offset`.
    pub fn require(&self, offset: u64, length: u64) -> Result<(), FileError> {
        let needed = offset.saturating_add(length);
        if needed > self.size {
            let size = self.size;
            return Err(self.error(InputProblem::Truncated { size, needed }));
        }
        Ok(())
    }

    /// Reads `length` bytes at `offset`.
    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, FileError> {
        self.require(offset, length)?;
        let length = usize::try_from(length).map_err(|error| self.error(error))?;
        let mut bytes = vec![0; length];
        self.file
            .read_exact_at(&mut bytes, offset)
            .map_err(|error| self.error(error))?;
        Ok(bytes)
    }

    /// Reads the file's start: all of it, or else `limit` bytes.
    pub fn read_head(&self, limit: u64) -> Result<Vec<u8>, FileError> {
        self.read(0, self.size.min(limit))
    }
}

fn regular_size(file: &File) -> Result<u64, InputProblem> {
    let metadata = file.metadata().map_err(InputProblem::Io)?;
    if metadata.is_dir() {
        return Err(InputProblem::Directory);
    }
    if !metadata.is_file() {
        return Err(InputProblem::Special);
    }
    if metadata.len() == 0 {
        return Err(InputProblem::Empty);
    }
    Ok(metadata.len())
}
