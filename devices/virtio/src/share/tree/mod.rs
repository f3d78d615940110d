//! The files that the guest knows by number, and the only way from a number to the host's file.
//!
//! A node remembers its parent and its name, not a descriptor, so any number of them costs none and
//! all can be saved. This file keeps the nodes, and `reach` opens them.

mod beneath;
mod generations;
mod handles;
mod reach;
mod retries;

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};

use self::generations::Generations;
pub use self::handles::HandleId;
use self::handles::Handles;
use self::retries::Retries;
use super::guest_cache::GuestCache;
use super::host_file::{self, Status};
use super::protocol::ROOT;
use super::saved::{self, FileId, Identity};

const MAX_NODES: usize = 1 << 19;
/// So many are kept for the files that the guest is using, and not only caching.
const RESERVED_NODES: usize = 1 << 16;
const MAX_NAMELESS: usize = 1024;

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    pub parent: u64,
    pub name: &'a [u8],
}

/// What is known of a node's location.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// The file has been seen there.
    Seen,
    /// A snapshot has it there.
    Restored,
    /// The file has left it, and a search has not found the file.
    Lost,
    /// The file has no name.
    Nameless,
}

/// What leads from a file to its node.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    identity: Identity,
    /// A directory that is bound to two places needs two nodes, since the guest allows it only one
    /// name. A mount's number means nothing after a restore, so there it is learnt anew.
    mount: Option<u64>,
}

impl Key {
    fn of(status: &Status) -> Self {
        Self {
            identity: status.identity(),
            mount: status.file_type().is_dir().then_some(status.0.stx_mnt_id),
        }
    }

    fn without_mount(identity: Identity) -> Self {
        Self {
            identity,
            mount: None,
        }
    }
}

struct Node {
    parent: u64,
    /// A path from the parent, if a search has found the file.
    name: Vec<u8>,
    standing: Standing,
    key: Key,
    generation: Option<u64>,
    lookups: u64,
    cache: GuestCache,
}

impl Node {
    fn id(&self) -> FileId {
        FileId {
            identity: self.key.identity,
            generation: self.generation,
        }
    }

    fn move_to(&mut self, location: Location) {
        self.parent = location.parent;
        self.name = location.name.into();
        self.standing = Standing::Seen;
    }
}

pub struct Tree {
    root: Arc<OwnedFd>,
    root_status: Status,
    root_cache: GuestCache,
    /// By their numbers. The root is not among them.
    nodes: HashMap<u64, Node>,
    numbers: HashMap<Key, u64>,
    /// The files of nodes that have no name, which the guest may still use without a handle: as a
    /// FIFO, or as a working directory.
    nameless: BTreeMap<u64, Arc<OwnedFd>>,
    handles: Handles,
    /// The last that was given to a node or a handle.
    last_number: u64,
    generations: Generations,
    pub retries: Retries,
}

impl Tree {
    pub fn new(root: Arc<OwnedFd>) -> Result<Self> {
        let root_status = Status::of(&root)?;
        if root_status.file_type().is_dir() {
            // A host without `openat2` is refused now and not at the guest's first request.
            beneath::open(&root, b".", OFlags::PATH)?;
        }
        Ok(Self {
            root,
            root_status,
            root_cache: GuestCache::default(),
            nodes: HashMap::new(),
            numbers: HashMap::new(),
            nameless: BTreeMap::new(),
            handles: Handles::default(),
            last_number: ROOT,
            generations: Generations::default(),
            retries: Retries::default(),
        })
    }

    /// Forgets every node and handle, but not which numbers have been used.
    pub fn clear(&mut self) {
        self.root_cache = GuestCache::default();
        self.nodes = HashMap::new();
        self.numbers = HashMap::new();
        self.nameless = BTreeMap::new();
        self.handles = Handles::default();
        self.retries = Retries::default();
    }

    fn next_number(&mut self) -> u64 {
        self.last_number = self.last_number.wrapping_add(1).max(ROOT + 1);
        self.last_number
    }

    /// A node that is not known counts as the root.
    fn identity(&self, node: u64) -> Identity {
        match self.nodes.get(&node) {
            Some(node) => node.key.identity,
            None => self.root_status.identity(),
        }
    }

    /// The host's device that holds a node's file.
    pub fn device(&self, node: u64) -> u64 {
        self.identity(node).device
    }

    fn file_type(&self, node: u64) -> FileType {
        FileType::from_raw_mode(self.identity(node).file_type)
    }

    /// What tells a node's file from others.
    pub fn id(&self, node: u64) -> FileId {
        let root = FileId {
            identity: self.root_status.identity(),
            generation: None,
        };
        self.nodes.get(&node).map_or(root, Node::id)
    }

    pub fn cache(&mut self, node: u64) -> &mut GuestCache {
        match self.nodes.get_mut(&node) {
            Some(node) => &mut node.cache,
            None => &mut self.root_cache,
        }
    }

    /// Whether the guest should cache no more nodes.
    pub fn is_crowded(&self) -> bool {
        self.nodes.len() > MAX_NODES - RESERVED_NODES
    }

    /// The node that a file has already.
    fn number_of(&mut self, id: FileId, key: Key, location: Option<Location>) -> Option<u64> {
        let restored = Key::without_mount(id.identity);
        let number = *self.numbers.get(&key).or(self.numbers.get(&restored))?;
        let node = self.nodes.get(&number)?;
        if !node.id().may_be(&id) {
            return None;
        }
        // Without a generation, only its place tells a saved file from a new one with its number.
        let is_doubtful = node.standing == Standing::Restored && node.generation.is_none();
        if is_doubtful
            && let Some(Location { parent, name }) = location
            && (node.parent != parent || node.name != name)
            && !self.is_in_place(number)
        {
            self.retire(number);
            return None;
        }
        Some(number)
    }

    /// Gives the guest a reference to a file, and returns its node.
    pub fn add_reference(
        &mut self,
        location: Location,
        file: &OwnedFd,
        status: &Status,
    ) -> Result<u64> {
        let id = self.generations.identify(file, status);
        let key = Key::of(status);
        let number = match self.number_of(id, key, Some(location)) {
            Some(number) => number,
            None if self.nodes.len() >= MAX_NODES => return Err(Errno::NFILE),
            None => self.next_number(),
        };
        let (earlier_lookups, cache) = match self.remove(number) {
            Some(earlier) => (earlier.lookups, earlier.cache),
            None => (0, GuestCache::default()),
        };
        let node = Node {
            parent: location.parent,
            name: location.name.into(),
            standing: Standing::Seen,
            key,
            generation: id.generation,
            lookups: earlier_lookups.saturating_add(1),
            cache,
        };
        self.numbers.insert(key, number);
        self.nodes.insert(number, node);
        Ok(number)
    }

    /// Takes `count` of the guest's references to a node back. Returns the file if that was the
    /// end of it.
    pub fn forget(&mut self, number: u64, count: u64) -> Option<FileId> {
        let node = self.nodes.get_mut(&number)?;
        node.lookups = node.lookups.saturating_sub(count);
        if node.lookups != 0 {
            return None;
        }
        let was_nameless = node.standing == Standing::Nameless;
        self.retries.release(number);
        let node = self.remove(number)?;
        was_nameless.then(|| node.id())
    }

    fn remove(&mut self, number: u64) -> Option<Node> {
        self.retire(number);
        self.nodes.remove(&number)
    }

    /// Sees to it that no file leads to a node any more, nor the node to a file.
    fn retire(&mut self, number: u64) {
        self.nameless.remove(&number);
        let Some(node) = self.nodes.get_mut(&number) else {
            return;
        };
        node.standing = Standing::Nameless;
        if self.numbers.get(&node.key) == Some(&number) {
            self.numbers.remove(&node.key);
        }
    }

    fn node_of(&mut self, file: &OwnedFd, status: &Status) -> Option<u64> {
        let id = self.generations.identify(file, status);
        self.number_of(id, Key::of(status), None)
    }

    /// Follows a file to a name that it has just been given in `directory`.
    pub fn note_move(&mut self, directory: &OwnedFd, location: Location) {
        if let Ok(file) = host_file::find(directory, location.name)
            && let Ok(status) = Status::of(&file)
            && let Some(number) = self.node_of(&file, &status)
            && let Some(node) = self.nodes.get_mut(&number)
        {
            node.move_to(location);
        }
    }

    /// If a file has no name now, its node keeps it until the guest forgets that.
    pub fn keep_if_nameless(&mut self, file: OwnedFd) {
        if let Ok(status) = Status::of(&file)
            && !status.has_a_name()
            && let Some(number) = self.node_of(&file, &status)
            && let Some(node) = self.nodes.get_mut(&number)
        {
            node.standing = Standing::Nameless;
            self.nameless.insert(number, Arc::new(file));
        }
        if self.nameless.len() > MAX_NAMELESS
            && let Some((&oldest, _)) = self.nameless.first_key_value()
        {
            self.retire(oldest);
        }
    }

    /// Whether another file can be opened.
    pub fn check_room_for_handle(&self) -> Result<()> {
        self.handles.check_room()
    }

    /// Keeps an open file, and returns the number of its handle.
    pub fn add_handle(&mut self, node: u64, access: OFlags, file: Arc<OwnedFd>) -> u64 {
        let number = self.next_number();
        self.handles.insert(HandleId { node, number }, access, file);
        number
    }

    /// Whether another handle of the same node would let the guest write to a mapping of it.
    pub fn may_be_mapped_elsewhere(&self, id: HandleId) -> bool {
        let mut handles = self.handles.of_node(id.node);
        handles.any(|(&other, handle)| other != id && handle.access == OFlags::RDWR)
    }

    pub fn release(&mut self, id: HandleId) {
        self.handles.remove(id);
    }

    pub fn save(&self) -> saved::Tree {
        let mut nodes = Vec::new();
        for (&number, node) in &self.nodes {
            let node = saved::Node {
                parent: node.parent,
                name: node.name.clone(),
                identity: node.key.identity,
                generation: node.generation,
                lookups: node.lookups,
                removed: node.standing == Standing::Nameless,
            };
            nodes.push((number, node));
        }
        nodes.sort_by_key(|(number, _)| *number);
        saved::Tree {
            nodes,
            handles: self.handles.save(),
            last_number: self.last_number,
        }
    }

    pub fn restore(&mut self, state: saved::Tree) {
        self.clear();
        for (number, saved) in state.nodes {
            let key = Key::without_mount(saved.identity);
            let mut standing = Standing::Nameless;
            if !saved.removed {
                standing = Standing::Restored;
                self.numbers.insert(key, number);
            }
            let node = Node {
                parent: saved.parent,
                name: saved.name,
                standing,
                key,
                generation: saved.generation,
                lookups: saved.lookups,
                cache: GuestCache::default(),
            };
            self.nodes.insert(number, node);
        }
        self.handles = Handles::from_saved(state.handles);
        self.last_number = state.last_number;
    }
}
