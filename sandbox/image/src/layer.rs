//! Unpacks one layer, a tar archive of changes (OCI Image Format Specification 1.1, "Image Layer
//! Filesystem Changeset"), and lays it over the tree.
//!
//! As in Docker, a layer is unpacked by itself. So its paths never lead through a link of an earlier
//! layer, and a directory that it only implies gets the default owner and mode.

use std::io::Read;

use crate::error::{MemberError, Part, Result};
use crate::members::{Device, Kind, Member, Reader};
use crate::overlay::{self, Marks};
use crate::tree::{Attributes, Content, Id, ROOT, Tree};
use crate::{extended, path};

/// The most of a member's path that an error shows.
const MAX_SHOWN: usize = 200;
const WHITEOUT_PREFIX: &[u8] = b".wh.";
/// The name that hides what earlier layers have in its directory.
const OPAQUE_WHITEOUT: &[u8] = b".wh..wh..opq";
/// The attribute by which overlayfs says the same. Some builders leave it in their layers.
const OPAQUE_ATTRIBUTE: &[u8] = b"trusted.overlay.opaque";
/// Where AUFS keeps files that have several names. Layers that it wrote have hard links into it.
const AUFS_LINKS: &[u8] = b".wh..wh.plnk";

/// A layer that is being unpacked.
struct Layer<'a, 'b> {
    tree: &'a mut Tree<'b>,
    /// Its root, which is no part of the tree yet.
    top: Id,
    marks: Marks,
}

/// What a hard link is another name of.
enum Original {
    File(Id),
    /// Overlayfs makes all its whiteouts as links to one.
    Whiteout,
}

/// `archive` is not compressed.
pub(crate) fn apply(archive: impl Read, tree: &mut Tree<'_>) -> Result<()> {
    let mut layer = Layer {
        top: tree.new_root()?,
        tree,
        marks: Marks::default(),
    };
    let mut reader = Reader::new(archive);
    let mut counted = 0;
    while let Some(member) = reader.next()? {
        let headers = reader.position() - counted;
        counted = reader.contents_end();
        layer.tree.count_unpacked(headers)?;
        layer.tree.count_unpacked(member.size)?;
        if let Err(error) = layer.add(&member, reader.contents(&member)) {
            let shown = &member.path[..member.path.len().min(MAX_SHOWN)];
            return Err(error.within(Part::Member(String::from_utf8_lossy(shown).into())));
        }
    }
    layer.tree.entries(layer.top)?.remove(AUFS_LINKS);
    overlay::stack(layer.tree, layer.top, &layer.marks)
}

/// `file_type` is one of the `S_IF*` constants.
fn attributes(member: &Member, file_type: u32) -> Attributes {
    // Linux has no way to change a link's.
    let permissions = match file_type {
        libc::S_IFLNK => 0o777,
        _ => member.permissions,
    };
    Attributes {
        mode: file_type | permissions,
        uid: member.uid,
        gid: member.gid,
        mtime: member.mtime,
    }
}

impl Layer<'_, '_> {
    fn add(&mut self, member: &Member, contents: impl Read) -> Result<()> {
        let path = path::clean(&member.path);
        if path.is_empty() && matches!(member.kind, Kind::Directory) {
            // The root that a container sees belongs to its writable layer.
            return Ok(());
        }
        let (parent, name) = path::split(&path);
        let directory = self.tree.make_directories(self.top, parent)?;
        if name == OPAQUE_WHITEOUT {
            self.marks.opaque.insert(directory);
            return Ok(());
        }
        if let Some(hidden) = name.strip_prefix(WHITEOUT_PREFIX) {
            return self.white_out(directory, hidden);
        }

        let special = |&Device { major, minor }| Content::Special { major, minor };
        let (file_type, content) = match &member.kind {
            Kind::HardLink(target) => return self.link(directory, name, target, member),
            // This is how overlayfs stores a whiteout.
            Kind::Character(Device { major: 0, minor: 0 }) => {
                return self.replace_by_whiteout(directory, name);
            }
            Kind::Directory => (libc::S_IFDIR, Content::directory()),
            Kind::Link(target) => (libc::S_IFLNK, Content::Link(target.clone())),
            Kind::Character(device) => (libc::S_IFCHR, special(device)),
            Kind::Block(device) => (libc::S_IFBLK, special(device)),
            Kind::Fifo => (libc::S_IFIFO, Content::Special { major: 0, minor: 0 }),
            Kind::File => {
                let size = member.size;
                let block = self.tree.append(contents, size)?;
                (libc::S_IFREG, Content::Data { block, size })
            }
        };
        let attributes = attributes(member, file_type);
        let node = self.tree.add(directory, name, attributes, content)?;
        self.marks.take_back_whiteout(directory, name);
        let opaque = member.extended.get(OPAQUE_ATTRIBUTE);
        if opaque.is_some_and(|value| value == b"y") {
            self.marks.opaque.insert(node);
        }
        self.tree.set_extended(node, extended::of(member)?)
    }

    /// Hides what earlier layers have under a name. What this layer has there stays.
    fn white_out(&mut self, directory: Id, name: &[u8]) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") {
            return Err(MemberError::EmptyWhiteout.into());
        }
        self.tree.admit_name(name)?;
        self.marks.add_whiteout(directory, name);
        Ok(())
    }

    fn replace_by_whiteout(&mut self, directory: Id, name: &[u8]) -> Result<()> {
        self.tree.entries(directory)?.remove(name);
        self.white_out(directory, name)
    }

    /// What a hard link to `path` leads to, as far as the directory `root` has it.
    fn original(&mut self, root: Id, path: &[u8]) -> Result<Option<Original>> {
        let (parent, name) = path::split(path);
        let Some(directory) = self.tree.find_directory(root, parent)? else {
            return Ok(None);
        };
        Ok(match self.tree.find(directory, name)? {
            Some(node) if !self.tree.nodes[node].content.is_directory() => {
                Some(Original::File(node))
            }
            None if self.marks.has_whiteout(directory, name) => Some(Original::Whiteout),
            _ => None,
        })
    }

    /// Gives the file at `target` another name. The link's header then describes the file, unless
    /// that belongs to an earlier layer.
    fn link(&mut self, directory: Id, name: &[u8], target: &[u8], member: &Member) -> Result<()> {
        let target = path::clean(target);
        let node = match self.original(self.top, &target)? {
            Some(Original::File(node)) => node,
            Some(Original::Whiteout) => return self.replace_by_whiteout(directory, name),
            None => {
                let Some(Original::File(node)) = self.original(ROOT, &target)? else {
                    return Err(MemberError::DanglingHardLink.into());
                };
                return self.tree.link(directory, name, node);
            }
        };
        let own = &mut self.tree.nodes[node].attributes;
        *own = attributes(member, own.mode & libc::S_IFMT);
        let extended = extended::of(member)?;
        if !extended.is_empty() {
            self.tree.set_extended(node, extended)?;
        }
        self.tree.link(directory, name, node)
    }
}
