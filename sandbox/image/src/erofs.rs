//! Completes an EROFS image (Linux's `Documentation/filesystems/erofs.rst`), without compression.
//!
//! The first block holds the superblock. Files' contents follow, then directories and links, then
//! the inodes.

use std::io::Write;
use std::os::unix::fs::FileExt;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U16;

use crate::error::Result;
use crate::format::{self, BLOCK, Dirent, Inode, Superblock, XattrHeader};
use crate::tree::{Content, Id, Node, ROOT, Tree};

/// Changes whenever the same layers give another image, so that a cache's old ones are not used.
pub(crate) const REVISION: u8 = 3;
const INODE_SIZE: usize = size_of::<Inode>();
/// Where the root's inode is. The place before it stays free, since the nid 0 means "no file".
const FIRST_INODE: usize = INODE_SIZE;

/// What a node's inode says that only the whole tree can tell.
#[derive(Clone, Copy, Default)]
struct Identity {
    /// From 1. A node that cannot be reached has 0.
    number: u32,
    links: u32,
    nid: u64,
}

/// The nodes that can be reached from the root.
struct Survey {
    /// In the order of their inodes.
    order: Vec<Id>,
    /// By [`Id`].
    identities: Vec<Identity>,
}

impl Survey {
    fn of(nodes: &[Node]) -> Self {
        let mut order = vec![ROOT];
        let mut identities = vec![Identity::default(); nodes.len()];
        let mut last_number = 1;
        identities[ROOT].number = last_number;
        // The root's `..` is the root.
        identities[ROOT].links = 1;

        let mut offset = FIRST_INODE;
        let mut next = 0;
        while let Some(&id) = order.get(next) {
            next += 1;
            identities[id].nid = (offset / format::NID_UNIT) as u64;
            offset += size_in_table(&nodes[id]);
            let Content::Directory { entries, parent } = &nodes[id].content else {
                continue;
            };
            // Its `.` and its `..` are links too.
            identities[id].links += 1;
            if id != ROOT {
                identities[*parent].links += 1;
            }
            for &node in entries.values() {
                let identity = &mut identities[node];
                identity.links += 1;
                if identity.number == 0 {
                    last_number += 1;
                    identity.number = last_number;
                    order.push(node);
                }
            }
        }
        Self { order, identities }
    }
}

/// The bytes that a node's inode takes together with its extended attributes.
fn size_in_table(node: &Node) -> usize {
    if node.extended.is_empty() {
        return INODE_SIZE;
    }
    let attributes = size_of::<XattrHeader>() + node.extended.len();
    INODE_SIZE + attributes.next_multiple_of(INODE_SIZE)
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "the field has no more bits"
)]
fn low_16_bits(value: u64) -> U16 {
    U16::new(value as u16)
}

/// A name in a directory.
struct Name<'a> {
    text: &'a [u8],
    nid: u64,
    file_type: u8,
}

/// How many of the first names fit in one block.
fn count_fitting(names: &[Name<'_>]) -> usize {
    let mut used = 0;
    for (count, name) in names.iter().enumerate() {
        used += size_of::<Dirent>() + name.text.len();
        if used > BLOCK {
            return count;
        }
    }
    names.len()
}

/// A directory's contents: in each block, as many sorted entries as fit, and then their names.
fn directory(mut names: Vec<Name<'_>>) -> Vec<u8> {
    names.sort_unstable_by_key(|name| name.text);
    let mut bytes = Vec::new();
    let mut rest = &names[..];
    while !rest.is_empty() {
        let (block, later) = rest.split_at(count_fitting(rest));
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        let mut name_offset = size_of::<Dirent>() * block.len();
        for name in block {
            let dirent = Dirent {
                nid: name.nid.into(),
                nameoff: low_16_bits(name_offset as u64),
                file_type: name.file_type,
                reserved: 0,
            };
            bytes.extend_from_slice(dirent.as_bytes());
            name_offset += name.text.len();
        }
        for name in block {
            bytes.extend_from_slice(name.text);
        }
        rest = later;
    }
    bytes
}

/// Where an inode's data is.
struct Data {
    /// The first block. A device has its number here.
    place: u32,
    size: u64,
}

fn append(tree: &mut Tree<'_>, bytes: &[u8]) -> Result<Data> {
    let size = bytes.len() as u64;
    let place = tree.append(bytes, size)?;
    Ok(Data { place, size })
}

/// Writes the data of a directory or a link. That of a file is in the image already.
fn write_data(tree: &mut Tree<'_>, nodes: &[Node], survey: &Survey, id: Id) -> Result<Data> {
    match &nodes[id].content {
        &Content::Data { block, size } => Ok(Data { place: block, size }),
        &Content::Special { major, minor } => Ok(Data {
            place: format::device_number(major, minor),
            size: 0,
        }),
        Content::Link(target) => append(tree, target),
        Content::Directory { parent, entries } => {
            let name = |text, node: Id| Name {
                text,
                nid: survey.identities[node].nid,
                file_type: format::file_type(nodes[node].attributes.mode),
            };
            let own = entries.iter().map(|(text, &node)| name(&text[..], node));
            let dots = [name(b".", id), name(b"..", *parent)];
            append(tree, &directory(own.chain(dots).collect()))
        }
    }
}

/// Adds a node's inode, and its extended attributes, to the table of inodes.
fn push_inode(table: &mut Vec<u8>, node: &Node, identity: Identity, data: &Data) {
    let attribute_units = match node.extended.len() {
        0 => 0,
        size => 1 + size / format::XATTR_UNIT,
    };
    let inode = Inode {
        i_format: format::EXTENDED_FLAT_PLAIN.into(),
        i_xattr_icount: low_16_bits(attribute_units as u64),
        i_mode: low_16_bits(node.attributes.mode.into()),
        i_size: data.size.into(),
        i_u: data.place.into(),
        i_ino: identity.number.into(),
        i_uid: node.attributes.uid.into(),
        i_gid: node.attributes.gid.into(),
        i_mtime: node.attributes.mtime.as_secs().into(),
        i_mtime_nsec: node.attributes.mtime.subsec_nanos().into(),
        i_nlink: identity.links.into(),
        ..Inode::default()
    };
    let end = table.len() + size_in_table(node);
    table.extend_from_slice(inode.as_bytes());
    if !node.extended.is_empty() {
        table.extend_from_slice(XattrHeader::default().as_bytes());
        table.extend_from_slice(&node.extended);
    }
    table.resize(end, 0);
}

/// Writes all that the image still lacks: directories, links, inodes and the superblock.
pub(crate) fn finish(mut tree: Tree<'_>) -> Result<()> {
    let nodes = std::mem::take(&mut tree.nodes);
    let survey = Survey::of(&nodes);
    let mut table = vec![0; FIRST_INODE];
    for &id in &survey.order {
        let data = write_data(&mut tree, &nodes, &survey, id)?;
        push_inode(&mut table, &nodes[id], survey.identities[id], &data);
    }
    let inodes = append(&mut tree, &table)?;
    tree.output.flush()?;

    let superblock = Superblock {
        magic: format::MAGIC.into(),
        blkszbits: format::BLOCK_BITS,
        root_nid: low_16_bits(survey.identities[ROOT].nid),
        inos: (survey.order.len() as u64).into(),
        blocks: tree.blocks.into(),
        meta_blkaddr: inodes.place.into(),
        ..Superblock::default()
    };
    let image = tree.output.get_ref();
    image.write_all_at(superblock.as_bytes(), format::SUPERBLOCK_OFFSET)?;
    Ok(())
}
