//! Applies one layer: a tar archive of changes (OCI Image Format Specification 1.1, "Image Layer
//! Filesystem Changeset").

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use tar::{EntryType, Header};

use crate::error::{Error, MemberError, Part, Result, StreamError};
use crate::extended;
use crate::tree::{self, Attributes, Content, Id, Tree};

/// The most that the headers of one member may take. The `tar` crate holds them in memory.
const MAX_HEADERS: u64 = 1 << 20;
/// The most of a member's path that an error shows.
const MAX_SHOWN: usize = 200;
const INPUT_BUFFER: usize = 64 << 10;
const WHITEOUT_PREFIX: &[u8] = b".wh.";
/// The name that hides all of its directory.
const OPAQUE_WHITEOUT: &[u8] = b".wh..wh..opq";

/// A reader that fails once it has used up an allowance.
struct Metered<'a, R> {
    inner: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.inner.read(buffer)?;
        let left = self.allowance.get().checked_sub(size as u64);
        self.allowance
            .set(left.ok_or(StreamError::HeadersTooLarge)?);
        Ok(size)
    }
}

/// Zstandard frames, one after another, with skippable frames among them.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    /// Starts the next frame, or passes over it if it is skippable.
    fn next_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Ok(()) => Ok(()),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.input.by_ref().take(length.into());
                io::copy(&mut skipped, &mut io::sink())?;
                Ok(())
            }
            Err(error) => Err(StreamError::Zstd(error).into()),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame
                    .decode_blocks(&mut self.input, one_block)
                    .map_err(StreamError::Zstd)?;
            } else if self.input.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                self.next_frame()?;
            }
        }
        self.frame.read(buffer)
    }
}

/// The archive in a blob, whose first bytes tell how it is compressed.
fn decompress<'a>(blob: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut input = BufReader::with_capacity(INPUT_BUFFER, blob);
    Ok(match input.fill_buf()? {
        // RFC 1952, 2.3.1.
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        // A frame or a skippable frame (RFC 8878, 3.1).
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
            input,
            frame: FrameDecoder::new(),
        }),
        _ => Box::new(input),
    })
}

pub(crate) fn apply(blob: impl Read, tree: &mut Tree<'_>) -> Result<()> {
    let inner = decompress(blob)?;
    tree.begin_layer();
    let allowance = Cell::new(MAX_HEADERS);
    let mut archive = tar::Archive::new(Metered {
        inner,
        allowance: &allowance,
    });
    for member in archive.entries()? {
        let mut member = member?;
        let headers = MAX_HEADERS - allowance.get();
        // The contents count against the limit on the whole instead.
        allowance.set(u64::MAX);
        tree.unpacked = tree
            .unpacked
            .saturating_add(headers)
            .saturating_add(member.size());
        if tree.unpacked > tree.max_size {
            return Err(Error::TooLarge {
                limit: tree.max_size,
            });
        }
        let path = member.path_bytes().into_owned();
        if let Err(error) = add(&mut member, &path, tree) {
            let shown = String::from_utf8_lossy(&path[..path.len().min(MAX_SHOWN)]);
            return Err(error.within(Part::Member(shown.into())));
        }
        io::copy(&mut member, &mut io::sink())?;
        allowance.set(MAX_HEADERS);
    }
    Ok(())
}

/// A member's attributes. `file_type` is one of the `S_IF*` constants.
fn attributes(header: &Header, file_type: u32) -> Attributes {
    const DEFAULT_MODE: u32 = 0o644;
    const PERMISSIONS: u32 = 0o7777;
    let id = |field: io::Result<u64>| u32::try_from(field.unwrap_or(0)).unwrap_or(0);
    Attributes {
        mode: file_type | (header.mode().unwrap_or(DEFAULT_MODE) & PERMISSIONS),
        uid: id(header.uid()),
        gid: id(header.gid()),
        mtime: header.mtime().unwrap_or(0),
    }
}

fn special(header: &Header) -> Content {
    Content::Special {
        major: header.device_major().ok().flatten().unwrap_or(0),
        minor: header.device_minor().ok().flatten().unwrap_or(0),
    }
}

/// The file that a hard link to `target` is another name of.
fn original(target: &[u8], tree: &mut Tree<'_>) -> Result<Id> {
    let (parent, name) = tree::split(target);
    let directory = tree.directory(parent)?;
    match tree.find(directory, name)? {
        Some(node) if !tree.nodes[node].content.is_directory() => Ok(node),
        _ => Err(MemberError::DanglingHardLink.into()),
    }
}

fn add(member: &mut tar::Entry<'_, impl Read>, path: &[u8], tree: &mut Tree<'_>) -> Result<()> {
    let header = member.header().clone();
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
        tree.nodes[node].attributes = attributes(&header, libc::S_IFDIR);
        return tree.set_extended(node, extended);
    }
    if name == WHITEOUT_PREFIX {
        return Err(MemberError::EmptyWhiteout.into());
    }
    let directory = tree.directory(parent)?;
    if name == OPAQUE_WHITEOUT {
        return tree.white_out_below(directory);
    }
    if let Some(hidden) = name.strip_prefix(WHITEOUT_PREFIX) {
        return tree.white_out(directory, hidden);
    }
    let (kind, content) = match header.entry_type() {
        EntryType::Directory => (libc::S_IFDIR, Content::directory()),
        EntryType::Symlink => (libc::S_IFLNK, Content::Link(target)),
        EntryType::Char => (libc::S_IFCHR, special(&header)),
        EntryType::Block => (libc::S_IFBLK, special(&header)),
        EntryType::Fifo => (libc::S_IFIFO, special(&header)),
        EntryType::Link => {
            let node = original(&target, tree)?;
            return tree.link(directory, name, node);
        }
        _ => {
            let size = member.size();
            let block = tree.append(member, size)?;
            (libc::S_IFREG, Content::Data { block, size })
        }
    };
    let node = tree.add(directory, name, attributes(&header, kind), content)?;
    tree.set_extended(node, extended)
}
