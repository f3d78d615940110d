//! Builds a machine from a snapshot.

use std::path::{Path, PathBuf};

use vmm_host::{FileError, Input};
use vmm_machine::spec::MachineSpec;
use vmm_machine::{Error, GuestTime, Machine, Resources, Restoring, SavedMachine};

use crate::page_server::PageServer;
use crate::{MEMORY, STATE, pair};

/// Where a restored guest's memory comes from.
#[derive(Clone, Copy)]
pub enum MemorySource<'a> {
    /// A memory file, which is mapped copy-on-write.
    File(&'a Path),
    /// The socket of a page server.
    PageServer(&'a Path),
}

enum Memory {
    File(Input),
    /// A server takes one connection, so that is made only when all else has gone well.
    PageServer(PathBuf),
}

/// A snapshot whose state file has been read and checked.
pub struct Snapshot {
    saved: SavedMachine,
    memory: Memory,
}

/// The version of the format that a state file has.
pub fn version_of(path: &Path) -> Result<u32, FileError> {
    let file = Input::open(STATE, path)?;
    Ok(pair::read_header(&file)?.version())
}

impl Snapshot {
    /// Opens the memory file, and reads the state that belongs to it.
    pub fn open(path: &Path, source: MemorySource) -> Result<Self, FileError> {
        let memory = match source {
            MemorySource::File(path) => {
                let input = Input::open(MEMORY, path)?;
                // The lock lasts as long as the mapping, and keeps a save from overwriting it.
                _ = input.file().try_lock_shared();
                Memory::File(input)
            }
            MemorySource::PageServer(path) => Memory::PageServer(path.into()),
        };
        let memory_metadata = match &memory {
            Memory::File(input) => input.file().metadata().ok(),
            Memory::PageServer(_) => None,
        };
        let record = pair::read_record(path, memory_metadata.as_ref())?;
        let saved = SavedMachine::from_bytes(&record)
            .map_err(|problem| FileError::new(STATE, path, problem))?;
        Ok(Self { saved, memory })
    }

    /// The saved machine's description. The engine and the console have their defaults.
    pub fn spec(&self) -> MachineSpec {
        self.saved.spec()
    }

    /// Builds a paused machine. `spec` is [`spec`](Self::spec), with its places on the host changed
    /// as needed.
    pub fn restore(
        self,
        spec: MachineSpec,
        resources: Resources,
        time: GuestTime,
    ) -> Result<Machine, Error> {
        let restoring = match &self.memory {
            Memory::File(file) => Restoring::begin(spec, self.saved, resources, Some(file))?,
            Memory::PageServer(path) => {
                let mut restoring = Restoring::begin(spec, self.saved, resources, None)?;
                let link = PageServer::connect(path, restoring.memory(), restoring.confinement())?;
                restoring.set_page_source(link);
                restoring
            }
        };
        restoring.finish(time)
    }
}
