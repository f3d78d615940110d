//! The way from a node to the host's file.
//!
//! Each use resolves the node's path afresh beneath the root, and checks what it leads to. If the
//! host has moved or replaced the file, the guest gets ESTALE and looks the name up again. Should
//! it come back with the same node, it holds the file itself, as its working directory perhaps, and
//! then we search the share for it.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};

use super::{HandleId, Location, Standing, Tree, beneath};
use crate::share::host_file::{self, Status};
use crate::share::protocol::ROOT;
use crate::share::saved::FileId;

/// It also ends the walk if the parents form a ring.
const LONGEST_PATH: usize = 64 << 10;
/// How far above a file we look for the directory that has moved.
const MOST_LEVELS: usize = 64;

impl Tree {
    /// A node's path from the root.
    fn path(&self, mut number: u64) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        let mut length = 0;
        while number != ROOT {
            let node = self.nodes.get(&number).ok_or(Errno::STALE)?;
            if node.standing == Standing::Nameless {
                return Err(Errno::STALE);
            }
            length += node.name.len() + 1;
            if length > LONGEST_PATH {
                return Err(Errno::NAMETOOLONG);
            }
            names.push(node.name.as_slice());
            number = node.parent;
        }
        names.push(b".");
        names.reverse();
        Ok(names.join(&b'/'))
    }

    fn is_file_of(&mut self, id: FileId, file: &OwnedFd) -> Result<bool> {
        let status = Status::of(file)?;
        Ok(id.may_be(&self.generations.identify(file, &status)))
    }

    /// Opens a node where it was last seen.
    fn open_in_place(&mut self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        if node == ROOT && self.root_status.file_type().is_file() {
            return host_file::reopen(&self.root, flags);
        }
        let file = match beneath::open(&self.root, &self.path(node)?, flags) {
            // Something else has its name, or that of a directory above it.
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO) => {
                return Err(Errno::STALE);
            }
            Err(Errno::ISDIR) if self.file_type(node).is_file() => return Err(Errno::STALE),
            outcome => outcome?,
        };
        if node != ROOT && !self.is_file_of(self.id(node), &file)? {
            return Err(Errno::STALE);
        }
        Ok(file)
    }

    pub fn is_in_place(&mut self, node: u64) -> bool {
        self.open_in_place(node, OFlags::PATH).is_ok()
    }

    /// Of a node that is not in place and the directories above it, the highest that is not.
    fn highest_misplaced(&mut self, mut number: u64) -> u64 {
        for _ in 0..MOST_LEVELS {
            let Some(parent) = self.nodes.get(&number).map(|node| node.parent) else {
                break;
            };
            if !self.nodes.contains_key(&parent) || self.is_in_place(parent) {
                break;
            }
            number = parent;
        }
        number
    }

    /// Looks for a node's file below `top`, and moves the node there.
    fn search_below(&mut self, top: u64, number: u64) -> Option<()> {
        let directory = self.open_in_place(top, OFlags::PATH).ok()?;
        let id = self.id(number);
        let is_it = |file| self.is_file_of(id, &file) == Ok(true);
        let path = beneath::search(&directory, id.identity.inode, is_it)?;
        self.nodes.get_mut(&number)?.move_to(Location {
            parent: top,
            name: &path,
        });
        Some(())
    }

    /// Looks for a node's file: near its old place, and then in the whole share.
    fn search(&mut self, number: u64) {
        let Some(node) = self.nodes.get(&number) else {
            return;
        };
        let can_be_recognized = match node.standing {
            Standing::Seen => true,
            Standing::Restored => node.generation.is_some(),
            Standing::Lost | Standing::Nameless => false,
        };
        if !can_be_recognized {
            return;
        }
        let misplaced = self.highest_misplaced(number);
        let near = self.nodes.get(&misplaced).map_or(ROOT, |node| node.parent);
        let mut found = self.search_below(near, number);
        if found.is_none() && near != ROOT {
            found = self.search_below(ROOT, number);
        }
        if found.is_none()
            && let Some(node) = self.nodes.get_mut(&number)
        {
            node.standing = Standing::Lost;
        }
    }

    /// The descriptor that we hold of a node's file, which may have left the share since.
    fn held(&self, node: u64) -> Option<Arc<OwnedFd>> {
        if node == ROOT {
            return Some(self.root.clone());
        }
        let mut handles = self.handles.of_node(node);
        let open = handles.find_map(|(_, handle)| handle.file.clone());
        open.or_else(|| self.nameless.get(&node).cloned())
    }

    /// Opens a node that is not in place, for a guest that means this very file.
    fn open_elsewhere(&mut self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        // With no name at all, it has none outside the share either.
        if let Some(file) = self.held(node).or_else(|| self.retries.just_found(node))
            && !Status::of(&file)?.has_a_name()
        {
            return host_file::reopen(&file, flags);
        }
        self.search(node);
        self.open_in_place(node, flags)
    }

    fn open(&mut self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        match self.open_in_place(node, flags) {
            Err(Errno::STALE) => {}
            outcome => return outcome,
        }
        let misplaced = self.highest_misplaced(node);
        let is_meant = self.nameless.contains_key(&node)
            || self.retries.was_refused_for(misplaced)
            || self.retries.just_found(node).is_some();
        if is_meant {
            return self.open_elsewhere(node, flags);
        }
        self.retries.refuse(misplaced);
        Err(Errno::STALE)
    }

    /// A descriptor of a file that is in the share now, or nowhere. It is good as the directory of
    /// an `*at` call.
    pub fn locate(&mut self, node: u64) -> Result<Arc<OwnedFd>> {
        if node == ROOT {
            return Ok(self.root.clone());
        }
        self.open(node, OFlags::PATH).map(Arc::new)
    }

    /// A descriptor that is good for reading attributes.
    pub fn locate_to_read(&mut self, node: u64) -> Result<Arc<OwnedFd>> {
        match self.held(node) {
            Some(file) => Ok(file),
            None => self.locate_to_change(node),
        }
    }

    /// A descriptor that is good for changing attributes. An open file stays the guest's wherever
    /// it goes, but a directory only while it is in the share.
    pub fn locate_to_change(&mut self, node: u64) -> Result<Arc<OwnedFd>> {
        if self.file_type(node).is_file()
            && let Some(file) = self.held(node)
        {
            return Ok(file);
        }
        let is_open = self.handles.of_node(node).next().is_some();
        // Linux opens a FIFO without telling us.
        if is_open || self.file_type(node) == FileType::Fifo {
            // Linux does not repeat a call on a descriptor.
            return self.open_wherever(node, OFlags::PATH).map(Arc::new);
        }
        self.locate(node)
    }

    fn open_wherever(&mut self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        match self.open_in_place(node, flags) {
            Err(Errno::STALE) => self.open_elsewhere(node, flags),
            outcome => outcome,
        }
    }

    /// The flags that open a regular file or a directory. The guest itself serves devices, FIFOs
    /// and sockets.
    fn flags_for_contents(&self, node: u64, access: OFlags) -> Result<OFlags> {
        match self.file_type(node) {
            FileType::RegularFile | FileType::Directory => {
                Ok(access | OFlags::NONBLOCK | OFlags::NOCTTY)
            }
            _ => Err(Errno::ACCESS),
        }
    }

    pub fn open_contents(&mut self, node: u64, access: OFlags) -> Result<OwnedFd> {
        self.open(node, self.flags_for_contents(node, access)?)
    }

    pub fn handle(&mut self, id: HandleId) -> Result<Arc<OwnedFd>> {
        let handle = self.handles.get(id)?;
        if let Some(file) = &handle.file {
            return Ok(file.clone());
        }
        let access = handle.access;
        let flags = self.flags_for_contents(id.node, access)?;
        let file = Arc::new(self.open_wherever(id.node, flags)?);
        self.handles.insert(id, access, file.clone());
        Ok(file)
    }
}
