//! Replaces a snapshot's two files as one.
//!
//! Both are written under other names and renamed, so clones keep the memory file that they map.
//! The state file goes first, and carries the old state as a tail until the memory file has
//! followed. A load that finds a tail tells from the memory file which state belongs to it.

use std::fs::{self, Metadata};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_tuple::{Deserialize_tuple, Serialize_tuple};
use vmm_host::{FileError, Input};
use vmm_machine::{Header, MAX_STATE_SIZE, StateError};

use crate::STATE;
use crate::staged::Staged;

/// A record, and a tail with the old record in hexadecimal and a path.
const MAX_FILE_SIZE: u64 = 3 * MAX_STATE_SIZE as u64 + (64 << 10);

/// Tells versions of a file apart. In a tail, it is an array of its fields.
#[derive(Clone, Copy, PartialEq, Serialize_tuple, Deserialize_tuple)]
struct Identity {
    inode: u64,
    modified_s: i64,
    modified_ns: i64,
}

impl Identity {
    fn of(metadata: &Metadata) -> Self {
        Self {
            inode: metadata.ino(),
            modified_s: metadata.mtime(),
            modified_ns: metadata.mtime_nsec(),
        }
    }
}

/// What follows the new state while a save is under way. It is a part of the format.
#[derive(Serialize, Deserialize)]
struct Tail {
    memory_path: PathBuf,
    new_memory: Identity,
    old_memory: Option<Identity>,
    old_state: Option<Record>,
}

#[derive(Serialize, Deserialize)]
struct Record(#[serde(with = "hex")] Vec<u8>);

#[derive(Debug, thiserror::Error)]
#[error("its save was cut short, and this memory file does not belong to it; save again")]
struct WrongMemoryFile;

/// Puts `memory`, which is written, and `record` in the place of the old snapshot.
pub fn commit(mut state: Staged, record: &[u8], mut memory: Staged) -> Result<(), FileError> {
    memory
        .file
        .sync_all()
        .map_err(|error| memory.error(error))?;
    let new_memory = memory
        .file
        .metadata()
        .map_err(|error| memory.error(error))?;
    let old_memory = fs::metadata(&memory.target).ok();
    let old_state = read_record(&state.target, old_memory.as_ref()).ok();
    let tail = Tail {
        memory_path: memory.target.clone(),
        new_memory: Identity::of(&new_memory),
        old_memory: old_memory.as_ref().map(Identity::of),
        old_state: old_state.map(Record),
    };
    let tail = serde_json::to_vec(&tail).map_err(|error| state.error(error.into()))?;
    state
        .file
        .write_all(&[record, &tail].concat())
        .map_err(|error| state.error(error))?;

    let is_memory_copied = memory.is_mounted();
    state.commit()?;
    memory.commit()?;

    // With its tail, the state file is tied to the memory file that was staged. If that has been
    // renamed, the save has succeeded already.
    let cut = state.file.set_len(record.len() as u64);
    let cut = cut.and_then(|()| state.file.sync_all());
    match cut {
        Err(error) if is_memory_copied => Err(state.error(error)),
        _ => Ok(()),
    }
}

pub fn read_header(file: &Input) -> Result<Header, FileError> {
    let head = file.read_head(Header::SIZE as u64)?;
    Header::parse(&head).map_err(|problem| file.error(problem))
}

/// The record in a state file that belongs to `memory` or, without one, to the memory file that it
/// was saved with.
pub fn read_record(path: &Path, memory: Option<&Metadata>) -> Result<Vec<u8>, FileError> {
    let file = Input::open(STATE, path)?;
    let header = read_header(&file)?;
    if file.size() > MAX_FILE_SIZE {
        return Err(file.error(StateError::TooLarge(file.size())));
    }
    let mut bytes = file.read(0, file.size())?;
    let rest = bytes.get(header.record_size()..).unwrap_or_default();
    // Anything else after the record is refused when the record is decoded.
    let Ok(tail) = serde_json::from_slice::<Tail>(rest) else {
        return Ok(bytes);
    };

    let present = match memory {
        Some(metadata) => Some(Identity::of(metadata)),
        None => fs::metadata(&tail.memory_path)
            .ok()
            .map(|metadata| Identity::of(&metadata)),
    };
    if present == Some(tail.new_memory) {
        bytes.truncate(header.record_size());
        return Ok(bytes);
    }
    match tail.old_state {
        Some(Record(old)) if present == tail.old_memory => Ok(old),
        _ => Err(file.error(WrongMemoryFile)),
    }
}
