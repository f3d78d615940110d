//! A filesystem under construction: its names in memory, and its files' contents already in the
//! image.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};

use crate::error::{Error, MemberError, Result};
use crate::format::BLOCK;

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
    pub mtime: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub node: Id,
    /// The last layer that named it or something below it.
    layer: u32,
}

pub(crate) enum Content {
    Directory {
        parent: Id,
        entries: BTreeMap<Vec<u8>, Entry>,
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
    pub unpacked: u64,
    memory: usize,
    layer: u32,
}

/// Those of a directory that no layer describes.
const IMPLIED: Attributes = Attributes {
    mode: libc::S_IFDIR | 0o755,
    uid: 0,
    gid: 0,
    mtime: 0,
};

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|name| !matches!(*name, b"" | b"."))
}

/// A path's directory and last name.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let last_letter = path.iter().rposition(|&byte| byte != b'/');
    let path = &path[..last_letter.map_or(0, |last| last + 1)];
    let last_slash = path.iter().rposition(|&byte| byte == b'/');
    path.split_at(last_slash.map_or(0, |slash| slash + 1))
}

impl<'a> Tree<'a> {
    pub fn new(image: &'a File, max_size: u64) -> Result<Self> {
        let root = Node {
            attributes: IMPLIED,
            content: Content::directory(),
            extended: Box::default(),
        };
        let mut output = BufWriter::with_capacity(OUTPUT_BUFFER, image);
        // The superblock's place.
        output.write_all(&[0; BLOCK])?;
        Ok(Self {
            nodes: vec![root],
            output,
            blocks: 1,
            max_size,
            unpacked: 0,
            memory: 0,
            layer: 0,
        })
    }

    /// Makes all that is there so far subject to whiteouts.
    pub fn begin_layer(&mut self) {
        self.layer += 1;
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

    fn entries(&mut self, directory: Id) -> Result<&mut BTreeMap<Vec<u8>, Entry>> {
        match &mut self.nodes[directory].content {
            Content::Directory { entries, .. } => Ok(entries),
            _ => Err(MemberError::NotBelowDirectory.into()),
        }
    }

    /// The directory at `path`, made if need be. As after `chroot`, `..` and symbolic links stay
    /// within the tree.
    pub fn directory(&mut self, path: &[u8]) -> Result<Id> {
        if path.len() > MAX_PATH {
            return Err(MemberError::PathTooLong.into());
        }
        let mut rest: Vec<Vec<u8>> = components(path).rev().map(Vec::from).collect();
        let layer = self.layer;
        let mut at = ROOT;
        let mut followed = 0;
        while let Some(name) = rest.pop() {
            if name == b".."
                && let Content::Directory { parent, .. } = &self.nodes[at].content
            {
                at = *parent;
                continue;
            }
            let Some(entry) = self.entries(at)?.get_mut(&name) else {
                at = self.add(at, &name, IMPLIED, Content::directory())?;
                continue;
            };
            entry.layer = layer;
            let next = entry.node;
            match &self.nodes[next].content {
                Content::Link(_) if followed == MAX_LINKS_FOLLOWED => {
                    return Err(MemberError::LinkLoop.into());
                }
                Content::Link(target) => {
                    followed += 1;
                    rest.extend(components(target).rev().map(Vec::from));
                    if target.starts_with(b"/") {
                        at = ROOT;
                    }
                }
                _ => at = next,
            }
        }
        if !self.nodes[at].content.is_directory() {
            return Err(MemberError::NotBelowDirectory.into());
        }
        Ok(at)
    }

    /// The node with this name, if there is one.
    pub fn find(&mut self, directory: Id, name: &[u8]) -> Result<Option<Id>> {
        Ok(self.entries(directory)?.get(name).map(|entry| entry.node))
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
        self.admit(name, MAX_NAME)?;
        let layer = self.layer;
        self.entries(directory)?
            .insert(name.into(), Entry { node, layer });
        Ok(())
    }

    /// Removes what earlier layers put at `name`.
    pub fn white_out(&mut self, directory: Id, name: &[u8]) -> Result<()> {
        let layer = self.layer;
        let entries = self.entries(directory)?;
        match entries.get(name).copied() {
            Some(entry) if entry.layer == layer => self.white_out_below(entry.node),
            _ => {
                entries.remove(name);
                Ok(())
            }
        }
    }

    /// Removes all that earlier layers put below a node.
    pub fn white_out_below(&mut self, top: Id) -> Result<()> {
        let layer = self.layer;
        let mut pending = vec![top];
        while let Some(node) = pending.pop() {
            // Visits are charged too, or a layer could make the same large directory be walked
            // without end.
            let count = self.entries(node).map_or(0, |entries| entries.len());
            self.charge(OVERHEAD + count)?;
            if let Ok(entries) = self.entries(node) {
                entries.retain(|_, entry| entry.layer == layer);
                pending.extend(entries.values().map(|entry| entry.node));
            }
        }
        Ok(())
    }
}
