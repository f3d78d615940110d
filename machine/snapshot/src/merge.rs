//! Applies diff snapshots' memory files to their base.

use std::path::{Path, PathBuf};

use vmm_host::{FileError, Input};

use crate::MEMORY;
use crate::staged::Staged;

#[derive(Debug, thiserror::Error)]
#[error("it has {size} bytes and its base has {base_size}, so they are of different guests")]
struct OtherGuest {
    size: u64,
    base_size: u64,
}

/// Replaces the memory file `base` with one that has these diffs applied, in order.
pub fn merge(base: &Path, diffs: &[PathBuf]) -> Result<(), FileError> {
    let base_size = Input::open(MEMORY, base)?.size();
    let mut merged = Staged::new(MEMORY, base)?;
    merged
        .start_from_old(base_size)
        .map_err(|error| merged.error(error))?;
    for path in diffs {
        let diff = Input::open("diff", path)?;
        let size = diff.size();
        if size != base_size {
            return Err(diff.error(OtherGuest { size, base_size }));
        }
        merged
            .overlay(diff.file())
            .map_err(|error| merged.error(error))?;
    }
    merged.commit()
}
