//! A filesystem under construction: its names in memory, and its files' contents already in the image.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};

use crate::erofs::BLOCK;
use crate::invalid;

/// The most that names and nodes may take, which bounds the memory that an image can make us use.
const MAX_MEMORY: usize = 512 << 20;
/// What a name or a node takes besides its text.
const OVERHEAD: usize = 128;
/// No tree has more files.
pub(crate) const MAX_FILES: usize = MAX_MEMORY / OVERHEAD;
const MAX_NAME: usize = 255;
const MAX_PATH: usize = 4095;
const MAX_LINKS_FOLLOWED: u32 = 40;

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

pub(crate) fn too_large(limit: u64) -> io::Error {
    invalid(format!(
        "it is larger than the limit of {} MiB; raise --max-image-size",
        limit >> 20
    ))
}

pub(crate) fn too_many_files() -> io::Error {
    invalid("there are too many files; the limit is 4 million, and less if their names are long")
}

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
    let path = &path[..path
        .iter()
        .rposition(|&byte| byte != b'/')
        .map_or(0, |last| last + 1)];
    path.split_at(
        path.iter()
            .rposition(|&byte| byte == b'/')
            .map_or(0, |slash| slash + 1),
    )
}

impl<'a> Tree<'a> {
    pub fn new(image: &'a File, max_size: u64) -> io::Result<Self> {
        let (nodes, mut output) = (
            vec![Node {
                attributes: IMPLIED,
                content: Content::directory(),
                extended: Box::default(),
            }],
            BufWriter::with_capacity(1 << 18, image),
        );
        output.write_all(&[0; BLOCK])?;
        Ok(Self {
            nodes,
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
    pub fn append(&mut self, contents: impl Read, size: u64) -> io::Result<u32> {
        let end = u64::from(self.blocks) + size.div_ceil(BLOCK as u64);
        let end = u32::try_from(end)
            .ok()
            .filter(|&end| u64::from(end) <= self.max_size / BLOCK as u64);
        let end = end.ok_or_else(|| too_large(self.max_size))?;
        if io::copy(&mut contents.take(size), &mut self.output)? != size {
            return Err(invalid("it ends early"));
        }
        io::copy(
            &mut io::repeat(0).take(size.wrapping_neg() % BLOCK as u64),
            &mut self.output,
        )?;
        Ok(std::mem::replace(&mut self.blocks, end))
    }

    fn charge(&mut self, text: &[u8], longest: usize) -> io::Result<()> {
        self.memory += OVERHEAD + text.len();
        match text.len() {
            _ if self.memory > MAX_MEMORY => Err(too_many_files()),
            length if length > longest || text.contains(&0) => {
                Err(invalid("a name is too long, or has a NUL"))
            }
            _ => Ok(()),
        }
    }

    fn entries(&mut self, directory: Id) -> io::Result<&mut BTreeMap<Vec<u8>, Entry>> {
        match &mut self.nodes[directory].content {
            Content::Directory { entries, .. } => Ok(entries),
            _ => Err(invalid("a part of its path is not a directory")),
        }
    }

    /// The directory at `path`, made if need be. As after `chroot`, `..` and symbolic links stay within the tree.
    pub fn directory(&mut self, path: &[u8]) -> io::Result<Id> {
        if path.len() > MAX_PATH {
            return Err(invalid("its path is too long"));
        }
        let mut rest: Vec<Vec<u8>> = components(path).rev().map(Vec::from).collect();
        let (mut at, mut followed, layer) = (ROOT, 0, self.layer);
        while let Some(name) = rest.pop() {
            if let (b"..", Content::Directory { parent, .. }) = (&name[..], &self.nodes[at].content)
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
                    return Err(invalid("its path has a loop of links"));
                }
                Content::Link(target) => {
                    followed += 1;
                    rest.extend(components(target).rev().map(Vec::from));
                    at = if target.starts_with(b"/") { ROOT } else { at };
                }
                _ => at = next,
            }
        }
        self.entries(at).map(|_| at)
    }

    /// The node with this name, if there is one.
    pub fn find(&mut self, directory: Id, name: &[u8]) -> io::Result<Option<Id>> {
        Ok(self.entries(directory)?.get(name).map(|entry| entry.node))
    }

    /// Adds or replaces a name. A directory that replaces a directory keeps what is in it.
    pub fn add(
        &mut self,
        directory: Id,
        name: &[u8],
        attributes: Attributes,
        mut content: Content,
    ) -> io::Result<Id> {
        let is_directory = |content: &Content| matches!(content, Content::Directory { .. });
        let existing = self
            .find(directory, name)?
            .filter(|&node| is_directory(&self.nodes[node].content) && is_directory(&content));
        match &mut content {
            Content::Directory { parent, .. } => *parent = directory,
            Content::Link(target) => self.charge(target, MAX_PATH)?,
            _ => {}
        }
        let node = existing.unwrap_or_else(|| {
            self.nodes.push(Node {
                attributes,
                content,
                extended: Box::default(),
            });
            self.nodes.len() - 1
        });
        self.nodes[node].attributes = attributes;
        self.link(directory, name, node).map(|()| node)
    }

    /// Replaces a node's extended attributes.
    pub fn set_extended(&mut self, node: Id, extended: Box<[u8]>) -> io::Result<()> {
        self.memory += extended.len();
        self.nodes[node].extended = extended;
        if self.memory > MAX_MEMORY {
            Err(too_many_files())
        } else {
            Ok(())
        }
    }

    /// Gives a node a name. A directory must get only one.
    pub fn link(&mut self, directory: Id, name: &[u8], node: Id) -> io::Result<()> {
        if matches!(name, b"" | b"." | b"..") {
            return Err(invalid("only a directory can have this name"));
        }
        self.charge(name, MAX_NAME)?;
        let layer = self.layer;
        self.entries(directory)
            .map(|entries| _ = entries.insert(name.into(), Entry { node, layer }))
    }

    /// Removes what earlier layers put at `name`, or with no name, in the whole directory.
    pub fn white_out(&mut self, directory: Id, name: Option<&[u8]>) -> io::Result<()> {
        let (layer, mut pending) = (self.layer, Vec::new());
        let entries = self.entries(directory)?;
        match name.map(|name| (name, entries.get(name).copied())) {
            None => pending.push(directory),
            Some((_, Some(entry))) if entry.layer == layer => pending.push(entry.node),
            Some((name, _)) => _ = entries.remove(name),
        }
        while let Some(node) = pending.pop() {
            // Visits are charged too, or a layer could make the same large directory be walked without end.
            self.memory += self.entries(node).map_or(0, |entries| entries.len());
            self.charge(b"", 0)?;
            if let Ok(entries) = self.entries(node) {
                entries.retain(|_, entry| entry.layer == layer);
                pending.extend(entries.values().map(|entry| entry.node));
            }
        }
        Ok(())
    }
}
