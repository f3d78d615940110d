//! Applies one layer: a tar archive of changes (OCI Image Format Specification 1.1, "Image Layer Filesystem Changeset").

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use tar::EntryType;

use crate::tree::{self, Attributes, Content, Tree};
use crate::{about, extended, invalid};

/// The most that the headers of one member may take. The `tar` crate holds them in memory.
const MAX_HEADERS: u64 = 1 << 20;

/// A reader that fails once it has used up an allowance.
struct Metered<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.0.read(buffer)?;
        self.1.set(
            self.1
                .get()
                .checked_sub(size as u64)
                .ok_or_else(|| invalid("a member's headers are too large"))?,
        );
        Ok(size)
    }
}

/// Zstandard frames, one after another, with skippable frames among them.
struct Zstd<R>(R, ruzstd::decoding::FrameDecoder);

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use ruzstd::decoding::BlockDecodingStrategy;
        use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
        let Self(input, frame) = self;
        while frame.can_collect() == 0 {
            if !frame.is_finished() {
                frame
                    .decode_blocks(&mut *input, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(invalid)?;
            } else if input.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                match frame.reset(&mut *input) {
                    Err(FrameDecoderError::ReadFrameHeaderError(
                        ReadFrameHeaderError::SkipFrame { length, .. },
                    )) => {
                        io::copy(&mut input.take(length.into()), &mut io::sink())?;
                    }
                    result => result.map_err(invalid)?,
                }
            }
        }
        frame.read(buffer)
    }
}

pub(crate) fn apply(blob: impl Read, tree: &mut Tree<'_>) -> io::Result<()> {
    let mut blob = BufReader::with_capacity(1 << 16, blob);
    let archive: Box<dyn Read> = match blob.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(blob)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Zstd(blob, ruzstd::decoding::FrameDecoder::new()))
        }
        _ => Box::new(blob),
    };
    tree.begin_layer();
    let allowance = Cell::new(MAX_HEADERS);
    for member in tar::Archive::new(Metered(archive, &allowance)).entries()? {
        let mut member = member?;
        let headers = MAX_HEADERS - allowance.replace(u64::MAX);
        tree.unpacked = tree
            .unpacked
            .saturating_add(headers)
            .saturating_add(member.size());
        if tree.unpacked > tree.max_size {
            return Err(tree::too_large(tree.max_size));
        }
        let path = member.path_bytes().into_owned();
        let shown = String::from_utf8_lossy(&path[..path.len().min(200)]);
        add(&mut member, &path, tree).map_err(about(format_args!("{shown:?}")))?;
        io::copy(&mut member, &mut io::sink())?;
        allowance.set(MAX_HEADERS);
    }
    Ok(())
}

fn add(member: &mut tar::Entry<'_, impl Read>, path: &[u8], tree: &mut Tree<'_>) -> io::Result<()> {
    let header = member.header().clone();
    let number = |field: io::Result<u64>| field.ok().and_then(|id| id.try_into().ok()).unwrap_or(0);
    let attributes = |kind| Attributes {
        mode: kind | header.mode().unwrap_or(0o644) & 0o7777,
        uid: number(header.uid()),
        gid: number(header.gid()),
        mtime: header.mtime().unwrap_or(0),
    };
    let target = member.link_name_bytes().unwrap_or_default().into_owned();
    let (parent, name) = tree::split(path);
    if matches!(
        header.entry_type(),
        EntryType::XGlobalHeader | EntryType::XHeader
    ) {
        return Ok(());
    }
    let extended = extended::of(member)?;
    if header.entry_type() == EntryType::Directory && matches!(name, b"" | b"." | b"..") {
        let node = tree.directory(path)?;
        tree.nodes[node].attributes = attributes(libc::S_IFDIR);
        return tree.set_extended(node, extended);
    }
    if name == b".wh." {
        return Err(invalid("it is a whiteout of no name"));
    }
    let directory = tree.directory(parent)?;
    if let Some(hidden) = name.strip_prefix(b".wh.") {
        return tree.white_out(directory, (hidden != b".wh..opq").then_some(hidden));
    }
    let special = || {
        let [major, minor] =
            [header.device_major(), header.device_minor()].map(|it| it.ok().flatten().unwrap_or(0));
        Content::Special { major, minor }
    };
    let (kind, content) = match header.entry_type() {
        EntryType::Directory => (libc::S_IFDIR, Content::directory()),
        EntryType::Symlink => (libc::S_IFLNK, Content::Link(target)),
        EntryType::Char => (libc::S_IFCHR, special()),
        EntryType::Block => (libc::S_IFBLK, special()),
        EntryType::Fifo => (libc::S_IFIFO, special()),
        EntryType::Link => {
            let (parent, original) = tree::split(&target);
            let node = tree
                .directory(parent)
                .and_then(|parent| tree.find(parent, original))?;
            let node =
                node.filter(|&node| !matches!(tree.nodes[node].content, Content::Directory { .. }));
            return tree.link(
                directory,
                name,
                node.ok_or_else(|| invalid("it is a hard link to no file of the image"))?,
            );
        }
        _ => {
            let size = member.size();
            (
                libc::S_IFREG,
                Content::Data {
                    block: tree.append(member, size)?,
                    size,
                },
            )
        }
    };
    tree.add(directory, name, attributes(kind), content)
        .and_then(|node| tree.set_extended(node, extended))
}
