//! The files that the guest knows by number, and the only way from a number to the host's file.
//!
//! A node remembers its parent and its name, not a descriptor, so any number of them costs none and all can be
//! saved. Each use resolves the path afresh beneath the root, with the kernel refusing every symbolic link.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;

use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result};

use super::protocol::ROOT;
use super::saved::{self, Node as ShareNode};

const MAX_NODES: usize = 1 << 19;
const MAX_HANDLES: usize = 4096;
const PATH_MAX: usize = 4096;

type Identity = (u64, u64, u32);

fn identity(stat: &Stat) -> Identity {
    (
        stat.st_dev,
        stat.st_ino,
        FileType::from_raw_mode(stat.st_mode).as_raw_mode(),
    )
}

struct Handle {
    flags: OFlags,
    /// After a restore, the file is opened when it is next used.
    file: Option<Arc<OwnedFd>>,
}

pub struct Tree {
    root: Arc<OwnedFd>,
    nodes: HashMap<u64, ShareNode>,
    numbers: HashMap<Identity, u64>,
    /// By node, then handle.
    handles: BTreeMap<(u64, u64), Handle>,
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
        tree.open(ROOT, OFlags::PATH).map(|_| tree)
    }

    pub fn clear(&mut self) {
        self.restore(&saved::Tree {
            last_number: self.last_number,
            nodes: Vec::new(),
            handles: Vec::new(),
        });
    }

    fn next_number(&mut self) -> u64 {
        self.last_number = self.last_number.wrapping_add(1).max(ROOT + 1);
        self.last_number
    }

    /// A node's parent and name.
    pub fn location(&self, node: u64) -> Result<(u64, &[u8])> {
        self.nodes
            .get(&node)
            .filter(|node| !node.removed)
            .map(|node| (node.parent, &node.name[..]))
            .ok_or(Errno::STALE)
    }

    /// Opens a node by its path. ESTALE makes the guest look the name up again.
    fn open(&self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        let (mut path, mut at) = (Vec::new(), node);
        while at != ROOT {
            let (parent, name) = self.location(at)?;
            path.splice(..0, [b'/'].iter().chain(name).copied());
            if path.len() >= PATH_MAX {
                return Err(Errno::NAMETOOLONG);
            }
            at = parent;
        }
        path.insert(0, b'.');
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let file = fs::openat2(
            &self.root,
            path,
            flags,
            Mode::empty(),
            ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS,
        );
        let file = file.map_err(|error| {
            if matches!(error, Errno::NOENT | Errno::NOTDIR | Errno::LOOP) {
                Errno::STALE
            } else {
                error
            }
        })?;
        let same = node == ROOT || self.nodes[&node].identity == identity(&fs::fstat(&file)?);
        if same { Ok(file) } else { Err(Errno::STALE) }
    }

    /// Checks that a node's [location](Self::location) still leads to its file.
    pub fn verify(&self, node: u64) -> Result<()> {
        self.open(node, OFlags::PATH).map(drop)
    }

    /// A descriptor that is good for attributes, and as the directory of an `*at` call.
    pub fn locate(&self, node: u64) -> Result<Arc<OwnedFd>> {
        let is_file = self
            .nodes
            .get(&node)
            .is_some_and(|node| FileType::from_raw_mode(node.identity.2).is_file());
        // An open file may have lost its name. An open directory is not trusted, since it may have left the share.
        let open = self
            .handles
            .range((node, 0)..=(node, u64::MAX))
            .find_map(|(_, handle)| handle.file.clone());
        match open.filter(|_| is_file) {
            Some(file) => Ok(file),
            None if node == ROOT => Ok(self.root.clone()),
            None => self.open(node, OFlags::PATH).map(Arc::new),
        }
    }

    /// Opens a regular file or a directory. The guest itself serves devices, FIFOs and sockets.
    pub fn open_contents(&self, node: u64, flags: OFlags) -> Result<OwnedFd> {
        match self.nodes.get(&node).map_or(FileType::Directory, |node| {
            FileType::from_raw_mode(node.identity.2)
        }) {
            FileType::RegularFile | FileType::Directory => {
                self.open(node, flags | OFlags::NONBLOCK | OFlags::NOCTTY)
            }
            _ => Err(Errno::ACCESS),
        }
    }

    /// Gives the guest a reference to the file with this name.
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
        let lookups = self
            .nodes
            .get(&number)
            .map_or(0, |node| node.lookups)
            .saturating_add(1);
        self.numbers.insert(identity, number);
        self.nodes.insert(
            number,
            ShareNode {
                parent,
                name: name.into(),
                identity,
                lookups,
                removed: false,
            },
        );
        Ok((number, stat))
    }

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
    pub fn moved(&mut self, parent: u64, directory: &OwnedFd, name: &[u8]) {
        let stat = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok();
        if let Some(node) =
            stat.and_then(|stat| self.nodes.get_mut(self.numbers.get(&identity(&stat))?))
        {
            (node.parent, node.name) = (parent, name.into());
        }
    }

    /// Runs `action`, which removes a name if it succeeds.
    pub fn removing(
        &mut self,
        directory: &OwnedFd,
        name: &[u8],
        action: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let victim = fs::openat(
            directory,
            name,
            OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        );
        action()?;
        let gone = victim
            .and_then(fs::fstat)
            .ok()
            .filter(|stat| stat.st_nlink == 0);
        if let Some(node) =
            gone.and_then(|stat| self.nodes.get_mut(&self.numbers.remove(&identity(&stat))?))
        {
            node.removed = true;
        }
        Ok(())
    }

    pub fn add_handle(&mut self, node: u64, flags: OFlags, file: OwnedFd) -> Result<u64> {
        if self.handles.len() >= MAX_HANDLES {
            return Err(Errno::NFILE);
        }
        let number = self.next_number();
        self.handles.insert(
            (node, number),
            Handle {
                flags,
                file: Some(Arc::new(file)),
            },
        );
        Ok(number)
    }

    pub fn handle(&mut self, node: u64, number: u64) -> Result<Arc<OwnedFd>> {
        let Handle { flags, file } = self.handles.get(&(node, number)).ok_or(Errno::BADF)?;
        if let Some(file) = file {
            return Ok(file.clone());
        }
        let (flags, file) = (*flags, Arc::new(self.open_contents(node, *flags)?));
        self.handles.insert(
            (node, number),
            Handle {
                flags,
                file: Some(file.clone()),
            },
        );
        Ok(file)
    }

    pub fn release(&mut self, node: u64, number: u64) {
        self.handles.remove(&(node, number));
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
            .map(|(&(node, number), handle)| (node, number, handle.flags.bits()))
            .collect();
        saved::Tree {
            nodes,
            handles,
            last_number: self.last_number,
        }
    }

    pub fn restore(&mut self, state: &saved::Tree) {
        self.nodes = state.nodes.iter().cloned().collect();
        let live = self.nodes.iter().filter(|(_, node)| !node.removed);
        self.numbers = live
            .map(|(&number, node)| (node.identity, number))
            .collect();
        let handle = |flags| Handle {
            flags: OFlags::from_bits_truncate(flags) & OFlags::RWMODE,
            file: None,
        };
        self.handles = state
            .handles
            .iter()
            .map(|&(node, number, flags)| ((node, number), handle(flags)))
            .collect();
        self.last_number = state.last_number;
    }
}
