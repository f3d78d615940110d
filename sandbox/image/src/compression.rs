//! The ways in which layers and archives are compressed. Their first bytes tell, since media types
//! and file names are often wrong.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::error::StreamError;

const INPUT_BUFFER: usize = 64 << 10;
/// The bytes that tell the formats apart.
const HEAD_SIZE: u64 = 10;
/// What follows bzip2's header: a block, or the end. The header alone could be a member's name.
const BZIP2_MARKS: [&[u8]; 2] = [b"1AY&SY", b"\x17rE8P\x90"];
/// Enough for a window of 128 MiB, as with Zstandard.
const MAX_XZ_KIB: u32 = 129 << 10;

#[derive(Clone, Copy)]
enum Format {
    Bzip2,
    Gzip,
    Xz,
    Zstd,
}

impl Format {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [b'B', b'Z', b'h', b'1'..=b'9', mark @ ..] if BZIP2_MARKS.contains(&mark) => {
                Some(Self::Bzip2)
            }
            // RFC 1952, 2.3.1.
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // A frame or a skippable frame (RFC 8878, 3.1).
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

fn read_head(input: impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    input.take(HEAD_SIZE).read_to_end(&mut head)?;
    Ok(head)
}

pub(crate) fn is_compressed(input: impl Read) -> io::Result<bool> {
    Ok(Format::of(&read_head(input)?).is_some())
}

/// What `input` unpacks to, or else itself. Each format may have several streams in a row.
pub(crate) fn decompress<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let head = read_head(&mut input)?;
    let format = Format::of(&head);
    let input = BufReader::with_capacity(INPUT_BUFFER, io::Cursor::new(head).chain(input));
    Ok(match format {
        None => Box::new(input),
        Some(Format::Bzip2) => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
        Some(Format::Gzip) => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        Some(Format::Xz) => Box::new(lzma_rust2::XzReader::new_mem_limit(input, true, MAX_XZ_KIB)),
        Some(Format::Zstd) => Box::new(Zstd {
            input,
            frame: FrameDecoder::new(),
        }),
    })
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
