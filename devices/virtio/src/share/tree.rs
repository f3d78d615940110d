//! The files that the guest knows by number, and the only way from a number to the host's file.
//!
//! A node remembers its parent and its name, not a descriptor, so any number of them costs none and
//! all can be saved. Each use resolves the path afresh beneath the root, with the kernel refusing
//! every symbolic link.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result};

use super::protocol::ROOT;
use super::saved::{self, Identity, Node};

const MAX_NODES: usize = 1 << 19;
const MAX_HANDLES: usize = 4096;
const PATH_MAX: usize = 4096;

fn identity(stat: &Stat) -> Identity {
    Identity {
        device: stat.st_dev,
        inode: stat.st_ino,
        file_type: FileType::from_raw_mode(stat.st_mode).as_raw_mode(),
    }
}

/// Where a file was last seen.
pub struct Location<'a> {
    pub parent: u64,
    pub name: &'a [u8],
}

/// What names an open file. Those of one node sort together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct HandleId {
    node: u64,
    number: u64,
}

struct Handle {
    flags: OFlags,
    /// After a restore, the file is opened when it is next used.
    file: Option<Arc<OwnedFd>>,
}

pub struct Tree {
    root: Arc<OwnedFd>,
    /// By their numbers. The root is not among them.
    nodes: HashMap<u64, Node>,
    numbers: HashMap<Identity, u64>,
    handles: BTreeMap<HandleId, Handle>,
    /// The last that was given to a node or a handle.
    last_number: u64,
}

impl Tree {
    pub fn new(root: Arc<OwnedFd>) -> Result<Self> {
        let tree = Self {
            root,
            nodes: HashMap::new(),
            numbers: HashMap::new(),
            handles: BTreeMap::new(),
            last_number: ROOT,
        };
        // A host without `openat2` is refused now and not at the guest's first request.
        tree.verify(ROOT)?;
        Ok(tree)
    }

    /// Forgets every node and handle, but not which numbers have been used.
    pub fn clear(&mut self) {
        self.nodes = HashMap::new();
        self.numbers = HashMap::new();
        self.handles = BTreeMap::new();
    }

    fn next_number(&mut self) -> u64 {
        self.last_number = self.last_number.wrapping_add(1).max(ROOT + 1);
        self.last_number
    }

    pub fn location(&self, node: u64) -> Result<Location<'_>> {
        match self.nodes.get(&node) {
            Some(node) if !node.removed => Ok(Location {
                parent: node.parent,
                name: &node.name,
            }),
            _ => Err(Errno::STALE),
        }
    }

    /// The root, and a node that is not known, count as directories.
    fn file_type(&self, node: u64) -> FileType {
        match self.nodes.get(&node) {
            Some(node) => FileType::from_raw_mode(node.identity.file_type),
            None => FileType::Directory,
        }
    }

    /// A node's path from the root.
    fn path(&self, mut node: u64) -> Result<Vec<u8>> {
        let mut path = Vec::new();
        while node != ROOT {
            let Location { parent, name } = self.location(node)?;
            path.splice(..0, b"/".iter().chain(name).copied());
            if path.len() >= PATH_MAX {
                return Err(Errno::NAMETOOLONG);
            }
            node = parent;
        }
        path.insert(0, b'.');
        Ok(path)
    }

    /// Opens a node by its path. ESTALE makes the guest look the name up again.
    fn open(&self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        let path = self.path(node)?;
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        let file = match fs::openat2(&self.root, path, flags, Mode::empty(), resolve) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => return Err(Errno::STALE),
            outcome => outcome?,
        };
        if node != ROOT && self.nodes[&node].identity != identity(&fs::fstat(&file)?) {
            return Err(Errno::STALE);
        }
        Ok(file)
    }

    /// Checks that a node's [location](Self::location) still leads to its file.
    pub fn verify(&self, node: u64) -> Result<()> {
        self.open(node, OFlags::PATH).map(drop)
    }

    /// The descriptor of any of a node's handles.
    fn any_open_file(&self, node: u64) -> Option<Arc<OwnedFd>> {
        let first = HandleId { node, number: 0 };
        let last = HandleId {
            node,
            number: u64::MAX,
        };
        self.handles
            .range(first..=last)
            .find_map(|(_, handle)| handle.file.clone())
    }

    /// A descriptor that is good for attributes, and as the directory of an `*at` call.
    pub fn locate(&self, node: u64) -> Result<Arc<OwnedFd>> {
        // An open file may have lost its name. An open directory is not trusted, since it may have
        // left the share.
        if self.file_type(node).is_file()
            && let Some(file) = self.any_open_file(node)
        {
            return Ok(file);
        }
        if node == ROOT {
            return Ok(self.root.clone());
        }
        self.open(node, OFlags::PATH).map(Arc::new)
    }

    /// Opens a regular file or a directory. The guest itself serves devices, FIFOs and sockets.
    pub fn open_contents(&self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        if !matches!(
            self.file_type(node),
            FileType::RegularFile | FileType::Directory
        ) {
            return Err(Errno::ACCESS);
        }
        self.open(node, flags | OFlags::NONBLOCK | OFlags::NOCTTY)
    }

    /// Gives the guest a reference to the file with this name, and returns its node and attributes.
    pub fn look_up(
        &mut self,
        parent: u64,
        directory: &OwnedFd,
        name: &[u8],
    ) -> Result<(u64, Stat)> {
        let stat = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let identity = identity(&stat);
        let number = match self.numbers.get(&identity) {
            Some(&number) => number,
            None if self.nodes.len() >= MAX_NODES => return Err(Errno::NFILE),
            None => self.next_number(),
        };
        let earlier_lookups = self.nodes.get(&number).map_or(0, |node| node.lookups);
        let node = Node {
            parent,
            name: name.into(),
            identity,
            lookups: earlier_lookups.saturating_add(1),
            removed: false,
        };
        self.numbers.insert(identity, number);
        self.nodes.insert(number, node);
        Ok((number, stat))
    }

    /// Takes `count` of the guest's references to a node back.
    pub fn forget(&mut self, number: u64, count: u64) {
        let Some(node) = self.nodes.get_mut(&number) else {
            return;
        };
        node.lookups = node.lookups.saturating_sub(count);
        if node.lookups == 0 {
            if self.numbers.get(&node.identity) == Some(&number) {
                self.numbers.remove(&node.identity);
            }
            self.nodes.remove(&number);
        }
    }

    /// Follows a file to a name that it has just been given.
    pub fn note_move(&mut self, parent: u64, directory: &OwnedFd, name: &[u8]) {
        if let Ok(stat) = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)
            && let Some(number) = self.numbers.get(&identity(&stat))
            && let Some(node) = self.nodes.get_mut(number)
        {
            node.parent = parent;
            node.name = name.into();
        }
    }

    /// The file with a name that is about to be removed, if there is one, for
    /// [`note_removal`](Self::note_removal).
    pub fn hold(directory: &OwnedFd, name: &[u8]) -> Option<OwnedFd> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        fs::openat(directory, name, flags, Mode::empty()).ok()
    }

    /// Retires the node of a file that has lost a name, if that was its last.
    pub fn note_removal(&mut self, victim: Option<OwnedFd>) {
        let Some(Ok(stat)) = victim.map(fs::fstat) else {
            return;
        };
        if stat.st_nlink != 0 {
            return;
        }
        let number = self.numbers.remove(&identity(&stat));
        if let Some(number) = number
            && let Some(node) = self.nodes.get_mut(&number)
        {
            node.removed = true;
        }
    }

    /// Keeps an open file, and returns the number of its handle.
    pub fn add_handle(&mut self, node: u64, flags: OFlags, file: OwnedFd) -> Result<u64> {
        if self.handles.len() >= MAX_HANDLES {
            return Err(Errno::NFILE);
        }
        let number = self.next_number();
        let file = Some(Arc::new(file));
        self.handles
            .insert(HandleId { node, number }, Handle { flags, file });
        Ok(number)
    }

    pub fn handle(&mut self, node: u64, number: u64) -> Result<Arc<OwnedFd>> {
        let id = HandleId { node, number };
        let handle = self.handles.get(&id).ok_or(Errno::BADF)?;
        if let Some(file) = &handle.file {
            return Ok(file.clone());
        }
        let flags = handle.flags;
        let file = Arc::new(self.open_contents(node, flags)?);
        let reopened = Handle {
            flags,
            file: Some(file.clone()),
        };
        self.handles.insert(id, reopened);
        Ok(file)
    }

    pub fn release(&mut self, node: u64, number: u64) {
        self.handles.remove(&HandleId { node, number });
    }

    pub fn save(&self) -> saved::Tree {
        let mut nodes: Vec<_> = self
            .nodes
            .iter()
            .map(|(&number, node)| (number, node.clone()))
            .collect();
        nodes.sort_by_key(|(number, _)| *number);
        let handles = self
            .handles
            .iter()
            .map(|(id, handle)| (id.node, id.number, handle.flags.bits()))
            .collect();
        saved::Tree {
            nodes,
            handles,
            last_number: self.last_number,
        }
    }

    pub fn restore(&mut self, state: saved::Tree) {
        self.clear();
        self.nodes.extend(state.nodes);
        for (&number, node) in &self.nodes {
            if !node.removed {
                self.numbers.insert(node.identity, number);
            }
        }
        for (node, number, flags) in state.handles {
            let flags = OFlags::from_bits_truncate(flags) & OFlags::RWMODE;
            self.handles
                .insert(HandleId { node, number }, Handle { flags, file: None });
        }
        self.last_number = state.last_number;
    }
}
