//! The formats that kernels and their modules are compressed in.

use std::io::{self, Read};
use std::thread;

use parking_lot::Mutex;

const LZ4_LEGACY_MAGIC: [u8; 4] = [0x02, 0x21, 0x4c, 0x18];
/// What every block of LZ4's legacy format but the last unpacks to.
const LZ4_BLOCK_SIZE: usize = 8 << 20;
/// The kernel's build uses windows of up to 128 MiB.
const MAX_WINDOW: u32 = 256 << 20;

/// LZ4's legacy format does not say where it ends.
#[derive(Debug, thiserror::Error)]
#[error("LZ4 data must come with its size")]
struct SizeNeeded;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Gzip,
    Xz,
    Zstd,
    Lz4,
}

impl Format {
    /// The format of data that starts with `head`.
    pub fn of(head: &[u8]) -> Option<Self> {
        let magics: [(&[u8], _); 4] = [
            (&[0x1f, 0x8b], Self::Gzip),
            (b"\xfd7zXZ\0", Self::Xz),
            (&[0x28, 0xb5, 0x2f, 0xfd], Self::Zstd),
            (&LZ4_LEGACY_MAGIC, Self::Lz4),
        ];
        magics
            .into_iter()
            .find_map(|(magic, format)| head.starts_with(magic).then_some(format))
    }

    fn reader<'a>(self, input: &'a [u8]) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(input)),
            Self::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(
                input,
                false,
                MAX_WINDOW / 1024,
            )),
            Self::Zstd => {
                let decoder = ruzstd::decoding::StreamingDecoder::new_with_max_window_size(
                    input,
                    MAX_WINDOW.into(),
                );
                Box::new(decoder.map_err(io::Error::other)?)
            }
            Self::Lz4 => return Err(io::Error::other(SizeNeeded)),
        })
    }

    /// Unpacks data of an unknown size, up to `limit`.
    pub fn unpack(self, input: &[u8], limit: u64) -> io::Result<Vec<u8>> {
        let mut output = Vec::new();
        let size = self.reader(input)?.take(limit).read_to_end(&mut output)?;
        if size as u64 == limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(output)
    }

    /// Unpacks data that must fill `output` exactly.
    pub fn unpack_into(self, input: &[u8], output: &mut [u8]) -> io::Result<()> {
        if self == Self::Lz4 {
            return unpack_lz4(&input[LZ4_LEGACY_MAGIC.len()..], output);
        }
        let mut reader = self.reader(input)?;
        reader.read_exact(output)?;
        // Reaching the end is what makes a decoder verify the checksum.
        match reader.read(&mut [0])? {
            0 => Ok(()),
            _ => Err(io::ErrorKind::FileTooLarge.into()),
        }
    }
}

/// A block of LZ4's legacy format, and the place that it unpacks to.
struct Block<'a> {
    packed: &'a [u8],
    output: &'a mut [u8],
}

impl Block<'_> {
    fn unpack(self) -> io::Result<()> {
        let size =
            lz4_flex::block::decompress_into(self.packed, self.output).map_err(io::Error::other)?;
        if size != self.output.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }
}

/// Each block is led by its size.
fn split_blocks<'a>(mut input: &'a [u8], output: &'a mut [u8]) -> Option<Vec<Block<'a>>> {
    let mut blocks = Vec::new();
    for output in output.chunks_mut(LZ4_BLOCK_SIZE) {
        let (size, rest) = input.split_first_chunk()?;
        let (packed, rest) = rest.split_at_checked(u32::from_le_bytes(*size) as usize)?;
        blocks.push(Block { packed, output });
        input = rest;
    }
    Some(blocks)
}

/// The blocks are independent, so the host's cores share them.
fn unpack_lz4(input: &[u8], output: &mut [u8]) -> io::Result<()> {
    let blocks = split_blocks(input, output).ok_or(io::ErrorKind::UnexpectedEof)?;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let helper_count = cores.min(blocks.len()).saturating_sub(1);

    let queue = Mutex::new(blocks.into_iter());
    let work = || loop {
        let Some(block) = queue.lock().next() else {
            return Ok(());
        };
        block.unpack()?;
    };
    thread::scope(|scope| {
        let mut helpers = Vec::new();
        for _ in 0..helper_count {
            // A thread that cannot start leaves its share to the others.
            helpers.extend(thread::Builder::new().spawn_scoped(scope, work));
        }
        let mut outcome = work();
        for helper in helpers {
            let panicked = |_| Err(io::ErrorKind::InvalidData.into());
            let helpers_outcome = helper.join().unwrap_or_else(panicked);
            outcome = outcome.and(helpers_outcome);
        }
        outcome
    })
}
