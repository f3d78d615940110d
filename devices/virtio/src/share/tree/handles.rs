//! The files that the guest has open.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::{Errno, Result};

const MAX_HANDLES: usize = 4096;

/// What names an open file. Those of one node sort together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HandleId {
    pub node: u64,
    pub number: u64,
}

pub struct Handle {
    pub access: OFlags,
    /// After a restore, the file is opened when it is next used.
    pub file: Option<Arc<OwnedFd>>,
}

#[derive(Default)]
pub struct Handles(BTreeMap<HandleId, Handle>);

impl Handles {
    pub fn check_room(&self) -> Result<()> {
        if self.0.len() >= MAX_HANDLES {
            return Err(Errno::NFILE);
        }
        Ok(())
    }

    pub fn insert(&mut self, id: HandleId, access: OFlags, file: Arc<OwnedFd>) {
        let file = Some(file);
        self.0.insert(id, Handle { access, file });
    }

    pub fn get(&self, id: HandleId) -> Result<&Handle> {
        self.0.get(&id).ok_or(Errno::BADF)
    }

    pub fn remove(&mut self, id: HandleId) {
        self.0.remove(&id);
    }

    pub fn of_node(&self, node: u64) -> impl Iterator<Item = (&HandleId, &Handle)> {
        let first = HandleId { node, number: 0 };
        let last = HandleId {
            node,
            number: u64::MAX,
        };
        self.0.range(first..=last)
    }

    pub fn save(&self) -> Vec<(u64, u64, u32)> {
        self.0
            .iter()
            .map(|(id, handle)| (id.node, id.number, handle.access.bits()))
            .collect()
    }

    pub fn from_saved(saved: Vec<(u64, u64, u32)>) -> Self {
        let mut handles = Self::default();
        for (node, number, flags) in saved {
            let access = OFlags::from_bits_truncate(flags) & OFlags::RWMODE;
            let handle = Handle { access, file: None };
            handles.0.insert(HandleId { node, number }, handle);
        }
        handles
    }
}
