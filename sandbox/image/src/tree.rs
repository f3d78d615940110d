//! A filesystem under construction: its names in memory, and its files' contents already in the
//! image.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::time::Duration;

use crate::error::{Error, MemberError, Result};
use crate::format::BLOCK;
use crate::path::components;

/// The most that names and nodes may take, which bounds the memory that an image can make us use.
const MAX_MEMORY: usize = 512 << 20;
/// What a name or a node takes besides its text.
const OVERHEAD: usize = 128;
/// No tree has more files.
pub(crate) const MAX_FILES: usize = MAX_MEMORY / OVERHEAD;
const MAX_NAME: usize = 255;
const MAX_PATH: usize = 4095;
const MAX_LINKS_FOLLOWED: u32 = 40;
const OUTPUT_BUFFER: usize = 256 << 10;

/// A node's place in [`Tree::nodes`].
pub(crate) type Id = usize;
pub(crate) const ROOT: Id = 0;

#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    /// With the bits of the file's type.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Since 1970.
    pub mtime: Duration,
}

/// What is in a directory, by name.
pub(crate) type Entries = BTreeMap<Vec<u8>, Id>;

pub(crate) enum Content {
    Directory {
        parent: Id,
        entries: Entries,
    },
    Data {
        block: u32,
        size: u64,
    },
    Link(Vec<u8>),
    /// A device with these numbers, a FIFO or a socket.
    Special {
        major: u32,
        minor: u32,
    },
}

impl Content {
    pub fn directory() -> Self {
        Self::Directory {
            parent: ROOT,
            entries: BTreeMap::new(),
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self, Self::Directory { .. })
    }
}

pub(crate) struct Node {
    pub attributes: Attributes,
    pub content: Content,
    /// Its [extended attributes](crate::extended).
    pub extended: Box<[u8]>,
}

pub(crate) struct Tree<'a> {
    pub nodes: Vec<Node>,
    pub output: BufWriter<&'a File>,
    /// The blocks written so far.
    pub blocks: u32,
    pub max_size: u64,
    /// The bytes that all layers so far have unpacked to, whether or not they went into the image.
    unpacked: u64,
    memory: usize,
}

/// Those of a directory that no layer describes.
const IMPLIED: Attributes = Attributes {
    mode: libc::S_IFDIR | 0o755,
    uid: 0,
    gid: 0,
    mtime: Duration::ZERO,
};

impl Node {
    fn implied_directory() -> Self {
        Self {
            attributes: IMPLIED,
            content: Content::directory(),
            extended: Box::default(),
        }
    }
}

/// What a walk along a path does about a directory that is not there.
#[derive(Clone, Copy)]
enum Absent {
    Make,
    Stop,
}

impl<'a> Tree<'a> {
    pub fn new(image: &'a File, max_size: u64) -> Result<Self> {
        let mut output = BufWriter::with_capacity(OUTPUT_BUFFER, image);
        // The superblock's place.
        output.write_all(&[0; BLOCK])?;
        Ok(Self {
            nodes: vec![Node::implied_directory()],
            output,
            blocks: 1,
            max_size,
            unpacked: 0,
            memory: 0,
        })
    }

    /// An empty directory that has no name, in which a layer can be unpacked.
    pub fn new_root(&mut self) -> Result<Id> {
        self.charge(OVERHEAD)?;
        self.nodes.push(Node::implied_directory());
        Ok(self.nodes.len() - 1)
    }

    /// Counts this many bytes of a layer against the limit on size.
    pub fn count_unpacked(&mut self, size: u64) -> Result<()> {
        self.unpacked = self.unpacked.saturating_add(size);
        if self.unpacked > self.max_size {
            return Err(Error::TooLarge {
                limit: self.max_size,
            });
        }
        Ok(())
    }

    /// Appends `size` bytes to the image, in whole blocks. Returns the first block.
    pub fn append(&mut self, contents: impl Read, size: u64) -> Result<u32> {
        let end = u64::from(self.blocks) + size.div_ceil(BLOCK as u64);
        let most_blocks = self.max_size / BLOCK as u64;
        let end = match u32::try_from(end) {
            Ok(end) if u64::from(end) <= most_blocks => end,
            _ => {
                return Err(Error::TooLarge {
                    limit: self.max_size,
                });
            }
        };
        let copied = io::copy(&mut contents.take(size), &mut self.output)?;
        if copied != size {
            return Err(MemberError::EndsEarly.into());
        }
        let padding = size.next_multiple_of(BLOCK as u64) - size;
        io::copy(&mut io::repeat(0).take(padding), &mut self.output)?;
        let first = self.blocks;
        self.blocks = end;
        Ok(first)
    }

    /// Counts this many bytes against [`MAX_MEMORY`].
    fn charge(&mut self, size: usize) -> Result<()> {
        self.memory += size;
        if self.memory > MAX_MEMORY {
            return Err(Error::TooManyFiles);
        }
        Ok(())
    }

    /// Charges for a name or a link's target, and checks it.
    fn admit(&mut self, text: &[u8], longest: usize) -> Result<()> {
        self.charge(OVERHEAD + text.len())?;
        if text.len() > longest || text.contains(&0) {
            return Err(MemberError::BadName.into());
        }
        Ok(())
    }

    /// Charges for a name, and checks it.
    pub fn admit_name(&mut self, name: &[u8]) -> Result<()> {
        self.admit(name, MAX_NAME)
    }

    pub fn entries(&mut self, directory: Id) -> Result<&mut Entries> {
        match &mut self.nodes[directory].content {
            Content::Directory { entries, .. } => Ok(entries),
            _ => Err(MemberError::NotBelowDirectory.into()),
        }
    }

    /// The directory at `path` below `root`, made if need be.
    pub fn make_directories(&mut self, root: Id, path: &[u8]) -> Result<Id> {
        let directory = self.walk(root, path, Absent::Make)?;
        Ok(directory.ok_or(MemberError::NotBelowDirectory)?)
    }

    /// The directory at `path` below `root`, if there is one.
    pub fn find_directory(&mut self, root: Id, path: &[u8]) -> Result<Option<Id>> {
        self.walk(root, path, Absent::Stop)
    }

    /// As after `chroot`, `..` and symbolic links stay below `root`.
    fn walk(&mut self, root: Id, path: &[u8], absent: Absent) -> Result<Option<Id>> {
        if path.len() > MAX_PATH {
            return Err(MemberError::PathTooLong.into());
        }
        let mut rest: Vec<Vec<u8>> = components(path).rev().map(Vec::from).collect();
        let mut at = root;
        let mut followed = 0;
        while let Some(name) = rest.pop() {
            if name == b".." {
                if let Content::Directory { parent, .. } = &self.nodes[at].content
                    && at != root
                {
                    at = *parent;
                }
                continue;
            }
            let next = match (self.find(at, &name)?, absent) {
                (Some(node), _) => node,
                (None, Absent::Make) => self.add(at, &name, IMPLIED, Content::directory())?,
                (None, Absent::Stop) => return Ok(None),
            };
            match &self.nodes[next].content {
                Content::Directory { .. } => at = next,
                Content::Link(_) if followed == MAX_LINKS_FOLLOWED => {
                    return Err(MemberError::LinkLoop.into());
                }
                Content::Link(target) => {
                    followed += 1;
                    rest.extend(components(target).rev().map(Vec::from));
                    if target.starts_with(b"/") {
                        at = root;
                    }
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(at))
    }

    /// The node with this name, if there is one.
    pub fn find(&self, directory: Id, name: &[u8]) -> Result<Option<Id>> {
        match &self.nodes[directory].content {
            Content::Directory { entries, .. } => Ok(entries.get(name).copied()),
            _ => Err(MemberError::NotBelowDirectory.into()),
        }
    }

    /// Adds or replaces a name. A directory that replaces a directory keeps what is in it.
    pub fn add(
        &mut self,
        directory: Id,
        name: &[u8],
        attributes: Attributes,
        mut content: Content,
    ) -> Result<Id> {
        let existing = self.find(directory, name)?;
        let kept = existing
            .filter(|&node| self.nodes[node].content.is_directory() && content.is_directory());
        match &mut content {
            Content::Directory { parent, .. } => *parent = directory,
            Content::Link(target) => self.admit(target, MAX_PATH)?,
            _ => {}
        }
        let node = kept.unwrap_or(self.nodes.len());
        match kept {
            Some(node) => self.nodes[node].attributes = attributes,
            None => self.nodes.push(Node {
                attributes,
                content,
                extended: Box::default(),
            }),
        }
        self.link(directory, name, node)?;
        Ok(node)
    }

    /// Replaces a node's extended attributes.
    pub fn set_extended(&mut self, node: Id, extended: Box<[u8]>) -> Result<()> {
        self.charge(extended.len())?;
        self.nodes[node].extended = extended;
        Ok(())
    }

    /// Gives a node a name. A directory must get only one.
    pub fn link(&mut self, directory: Id, name: &[u8], node: Id) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") {
            return Err(MemberError::NameOfDirectory.into());
        }
        self.admit_name(name)?;
        self.entries(directory)?.insert(name.into(), node);
        Ok(())
    }
}
