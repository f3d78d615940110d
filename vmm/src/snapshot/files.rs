//! Replaces a snapshot's two files as one.
//!
//! Both are written under other names and renamed, so clones keep the memory file that they map. The state file goes
//! first, and carries the old state as a tail until the memory file has followed. A load that finds a tail tells from
//! the memory file which state belongs to it.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::format::{HEADER_SIZE, Header, MAX_SIZE};
use crate::Error;
use crate::input::Input;

pub const STATE: &str = "snapshot";
pub const MEMORY: &str = "memory file";

/// A new version of a file, which takes its place on [`commit`](Self::commit) and is deleted otherwise.
pub struct Staged {
    role: &'static str,
    pub file: File,
    pub target: PathBuf,
    partial: Option<PathBuf>,
}

impl Staged {
    pub fn new(role: &'static str, path: &Path) -> Result<Self, Error> {
        Self::create(role, path).map_err(|error| Error::file(role, path, error))
    }

    fn create(role: &'static str, path: &Path) -> io::Result<Self> {
        let name = path.file_name().ok_or(io::ErrorKind::IsADirectory)?;
        let directory = || {
            std::path::absolute(path)?
                .parent()
                .unwrap_or(path)
                .canonicalize()
        };
        let target = path
            .canonicalize()
            .or_else(|_| directory().map(|directory| directory.join(name)))?;
        let old = fs::metadata(&target).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        // What a killed save left under this name is reused, so such files do not pile up.
        let partial = target.with_added_extension("partial");
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&partial)?;
        let inode = file.metadata()?.ino();
        if matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock))
            || !fs::metadata(&partial).is_ok_and(|now| now.ino() == inode)
        {
            return Err(io::Error::other(
                "it is being saved to already; give each file a name of its own",
            ));
        }
        let staged = Self {
            role,
            file,
            target,
            partial: Some(partial),
        };
        staged.file.set_len(0)?;
        old.map(|old| staged.file.set_permissions(old.permissions()))
            .transpose()?;
        Ok(staged)
    }

    pub fn error(&self, error: io::Error) -> Error {
        Error::file(self.role, &self.target, error)
    }

    /// Puts the file in its place, durably.
    pub fn commit(&mut self) -> Result<(), Error> {
        let mut commit = || {
            // If descriptors are short, this fails while the old file is still in its place.
            let directory = File::open(self.target.parent().unwrap_or(&self.target))?;
            self.file.sync_all()?;
            self.partial
                .iter()
                .try_for_each(|partial| fs::rename(partial, &self.target))?;
            self.partial = None;
            directory.sync_all()
        };
        commit().map_err(|error| self.error(error))
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        self.partial
            .iter()
            .for_each(|partial| _ = fs::remove_file(partial));
    }
}

/// Tells versions of a file apart: its inode, and when it was last written.
type Identity = (u64, i64, i64);

fn identity(metadata: &Metadata) -> Identity {
    (metadata.ino(), metadata.mtime(), metadata.mtime_nsec())
}

/// What follows the new state while a save is under way.
#[derive(Serialize, Deserialize)]
struct Tail {
    memory_path: PathBuf,
    new_memory: Identity,
    old_memory: Option<Identity>,
    old_state: Option<super::format::Hex>,
}

/// Puts `memory`, which is written, and `record` in the place of the old snapshot.
pub fn commit(mut state: Staged, record: &[u8], mut memory: Staged) -> Result<(), Error> {
    memory
        .file
        .sync_all()
        .map_err(|error| memory.error(error))?;
    let old_memory = fs::metadata(&memory.target).ok();
    let tail = Tail {
        memory_path: memory.target.clone(),
        new_memory: identity(
            &memory
                .file
                .metadata()
                .map_err(|error| memory.error(error))?,
        ),
        old_memory: old_memory.as_ref().map(identity),
        old_state: read_state(&state.target, old_memory.as_ref())
            .ok()
            .map(super::format::Hex),
    };
    let tail = serde_json::to_vec(&tail).map_err(|error| state.error(error.into()))?;
    state
        .file
        .write_all(&[record, &tail].concat())
        .map_err(|error| state.error(error))?;
    state.commit()?;
    memory.commit()?;
    // The save has succeeded. With its tail, the state file would only be tied to this very memory file.
    _ = state
        .file
        .set_len(record.len() as u64)
        .and_then(|()| state.file.sync_all());
    Ok(())
}

/// The record in a state file that belongs to `memory` or, without one, to the memory file that it was saved with.
pub fn read_state(path: &Path, memory: Option<&Metadata>) -> Result<Vec<u8>, Error> {
    let file = Input::open(STATE, path)?;
    let header = Header::parse(&file.read(0, file.size.min(HEADER_SIZE as u64))?)
        .map_err(|problem| file.error(problem))?;
    // A tail holds the old state in hexadecimal, and a path.
    if file.size > 3 * MAX_SIZE as u64 + (64 << 10) {
        return Err(file.error(format!("it is too large, with {} bytes", file.size)));
    }
    let bytes = file.read(0, file.size)?;
    let split = header.split(&bytes).ok();
    let Some((record, Ok(tail))) =
        split.map(|(record, rest)| (record, serde_json::from_slice::<Tail>(rest)))
    else {
        return Ok(bytes);
    };
    let present = memory
        .map(identity)
        .or_else(|| fs::metadata(&tail.memory_path).ok().as_ref().map(identity));
    match tail.old_state {
        _ if present == Some(tail.new_memory) => Ok(record.into()),
        Some(old) if present == tail.old_memory => Ok(old.0),
        _ => Err(file.error(
            "its save was cut short, and this memory file does not belong to it; save again",
        )),
    }
}
