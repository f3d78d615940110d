//! Saves a machine.

use std::path::Path;

use vmm_host::FileError;
use vmm_machine::{Error, Machine, Pages};

use crate::staged::Staged;
use crate::{MEMORY, STATE, pair};

/// Saves a paused machine. After a failure, the old snapshot at these paths stands and the machine
/// can go on.
///
/// With [`Pages::Changed`], a memory file of the right size that is there already gets the changes.
pub fn save(
    machine: &Machine,
    state_path: &Path,
    memory_path: &Path,
    pages: Pages,
) -> Result<(), Error> {
    if !machine.is_paused() {
        return Err(Error::Running);
    }
    let state_file = Staged::new(STATE, state_path)?;
    let memory_file = Staged::new(MEMORY, memory_path)?;

    let mut record = Vec::new();
    match machine.capture_state(&mut record) {
        Err(Error::State(problem)) => return Err(FileError::new(STATE, state_path, problem).into()),
        captured => captured?,
    }
    machine.commit_output()?;

    let capture = machine.capture_memory(pages)?;
    let failed = |error| memory_file.error(error);
    match pages {
        Pages::All => memory_file.file.set_len(capture.size()).map_err(failed)?,
        Pages::Changed => memory_file.start_from_old(capture.size()).map_err(failed)?,
    }
    capture.write_to(&mut &memory_file.file).map_err(failed)?;

    pair::commit(state_file, &record, memory_file)?;
    capture.keep();
    Ok(())
}
