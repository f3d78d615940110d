//! Completes an EROFS image (Linux's `Documentation/filesystems/erofs.rst`), without compression.
//!
//! The first block holds the superblock. Files' contents follow, then directories and links, then the inodes.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use crate::tree::{Content, Id, Node, ROOT, Tree};

/// Changes whenever the same layers give another image, so that a cache's old ones are not used.
pub(crate) const REVISION: u8 = 2;
pub(crate) const BLOCK: usize = 4096;
const BLOCK_BITS: u8 = 12;
const MAGIC: u32 = 0xe0f5_e1e2;
const SUPERBLOCK_OFFSET: u64 = 1024;
const INODE_SIZE: usize = 64;
/// The header of the extended attributes that follow an inode. All zeros say that none is shared with another.
const EXTENDED_HEADER: [u8; 12] = [0; 12];
const DIRENT_SIZE: usize = 12;
/// An extended inode whose data is one run of blocks.
const FORMAT: u16 = 1;

/// The address of each node's inode, in units of 32 bytes. The first place stays free, since 0 means "no file".
fn addresses(nodes: &[Node], order: &[Id]) -> Vec<u64> {
    let (mut addresses, mut offset) = (vec![0; nodes.len()], INODE_SIZE);
    for &id in order {
        addresses[id] = offset as u64 / 32;
        let extended = Some(nodes[id].extended.len()).filter(|&size| size != 0);
        offset += INODE_SIZE
            + extended.map_or(0, |size| {
                (EXTENDED_HEADER.len() + size).next_multiple_of(INODE_SIZE)
            });
    }
    addresses
}

fn file_type(mode: u32) -> u8 {
    use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IFSOCK};
    let kinds = [
        S_IFREG, S_IFDIR, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK, S_IFLNK,
    ];
    (1..)
        .zip(kinds)
        .find(|&(_, kind)| kind == mode & S_IFMT)
        .map_or(0, |(number, _)| number)
}

/// A directory's contents: in each block, as many sorted entries as fit, and then their names.
fn directory(mut entries: Vec<(&[u8], u64, u8)>) -> Vec<u8> {
    entries.sort_unstable();
    let (mut bytes, mut rest) = (Vec::new(), &entries[..]);
    while !rest.is_empty() {
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        let mut used = 0;
        let fitting = rest.iter().take_while(|(name, ..)| {
            used += DIRENT_SIZE + name.len();
            used <= BLOCK
        });
        let (block, later) = rest.split_at(fitting.count());
        let mut name_offset = DIRENT_SIZE * block.len();
        for (name, nid, kind) in block {
            bytes.extend(nid.to_le_bytes());
            bytes.extend(&name_offset.to_le_bytes()[..2]);
            bytes.extend([*kind, 0]);
            name_offset += name.len();
        }
        block.iter().for_each(|(name, ..)| bytes.extend(*name));
        rest = later;
    }
    bytes
}

/// The nodes that can be reached, in order, and for each node its inode number and its count of links.
fn survey(tree: &Tree<'_>) -> (Vec<Id>, Vec<(u32, u32)>) {
    let (mut order, mut inodes) = (vec![ROOT], vec![(0, 0); tree.nodes.len()]);
    inodes[ROOT] = (1, 1);
    let (mut next, mut count) = (0, 1);
    while let Some(&node) = order.get(next) {
        next += 1;
        let Content::Directory { entries, parent } = &tree.nodes[node].content else {
            continue;
        };
        inodes[node].1 += 1;
        inodes[*parent].1 += u32::from(node != ROOT);
        for entry in entries.values() {
            if inodes[entry.node].0 == 0 {
                count += 1;
                inodes[entry.node].0 = count;
                order.push(entry.node);
            }
            inodes[entry.node].1 += 1;
        }
    }
    (order, inodes)
}

pub(crate) fn finish(mut tree: Tree<'_>) -> io::Result<()> {
    let (order, inodes) = survey(&tree);
    let nodes = std::mem::take(&mut tree.nodes);
    let (nids, mut table) = (addresses(&nodes, &order), vec![0; INODE_SIZE]);
    for &id in &order {
        let mut append = |bytes: &[u8]| {
            io::Result::Ok((tree.append(bytes, bytes.len() as u64)?, bytes.len() as u64))
        };
        let (place, size) = match &nodes[id].content {
            Content::Data { block, size } => (*block, *size),
            Content::Link(target) => append(target)?,
            Content::Special { major, minor } => (
                minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12,
                0,
            ),
            Content::Directory { parent, entries } => {
                let names = entries
                    .iter()
                    .map(|(name, entry)| (&name[..], entry.node))
                    .chain([(&b"."[..], id), (b"..", *parent)]);
                let entry = |(name, node): (_, Id)| {
                    (name, nids[node], file_type(nodes[node].attributes.mode))
                };
                append(&directory(names.map(entry).collect()))?
            }
        };
        let (attributes, (number, links)) = (nodes[id].attributes, inodes[id]);
        let extended = &nodes[id].extended;
        // They are counted in words, of which the header is one.
        let words = if extended.is_empty() {
            0
        } else {
            1 + extended.len() / 4
        };
        table.extend(FORMAT.to_le_bytes().iter().chain(&words.to_le_bytes()[..2]));
        table.extend((attributes.mode & 0xffff).to_le_bytes());
        table.extend(size.to_le_bytes());
        table.extend(
            [place, number, attributes.uid, attributes.gid]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        table.extend(attributes.mtime.to_le_bytes());
        table.extend([0, links, 0, 0, 0, 0].map(u32::to_le_bytes).as_flattened());
        if !extended.is_empty() {
            table.extend(EXTENDED_HEADER.iter().chain(extended));
            table.resize(table.len().next_multiple_of(INODE_SIZE), 0);
        }
    }
    let inode_block = tree.append(&table[..], table.len() as u64)?;
    tree.output.flush()?;

    let mut superblock = [0; 128];
    superblock[..4].copy_from_slice(&MAGIC.to_le_bytes());
    superblock[12] = BLOCK_BITS;
    superblock[14..16].copy_from_slice(&nids[ROOT].to_le_bytes()[..2]);
    superblock[16..24].copy_from_slice(&order.len().to_le_bytes());
    superblock[36..44].copy_from_slice(
        [tree.blocks, inode_block]
            .map(u32::to_le_bytes)
            .as_flattened(),
    );
    tree.output
        .get_ref()
        .write_all_at(&superblock, SUPERBLOCK_OFFSET)
}
