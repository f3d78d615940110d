//! The formats that kernels and their modules are compressed in.

use std::io::{self, Read};

const LZ4_LEGACY_MAGIC: [u8; 4] = [0x02, 0x21, 0x4c, 0x18];
/// What every block of LZ4's legacy format but the last unpacks to.
const LZ4_BLOCK_SIZE: usize = 8 << 20;
/// The kernel's build uses windows of up to 128 MiB.
const MAX_WINDOW: u32 = 256 << 20;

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
            Self::Lz4 => return Err(io::Error::other("LZ4 data must come with its size")),
        })
    }

    /// Unpacks data of an unknown size, up to `limit`.
    pub fn unpack(self, input: &[u8], limit: u64) -> io::Result<Vec<u8>> {
        let mut output = Vec::new();
        if self.reader(input)?.take(limit).read_to_end(&mut output)? as u64 == limit {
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

/// The blocks are independent, so the host's cores share them.
fn unpack_lz4(mut input: &[u8], output: &mut [u8]) -> io::Result<()> {
    let mut blocks = Vec::new();
    for output in output.chunks_mut(LZ4_BLOCK_SIZE) {
        let (size, rest) = input
            .split_first_chunk()
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let block;
        (block, input) = rest
            .split_at_checked(u32::from_le_bytes(*size) as usize)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        blocks.push((block, output));
    }
    let helpers = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(blocks.len())
        .saturating_sub(1);
    let blocks = parking_lot::Mutex::new(blocks.into_iter());
    let work = || {
        for (block, output) in std::iter::from_fn(|| blocks.lock().next()) {
            if lz4_flex::block::decompress_into(block, output).map_err(io::Error::other)?
                != output.len()
            {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let helpers: Vec<_> = (0..helpers)
            .flat_map(|_| std::thread::Builder::new().spawn_scoped(scope, work))
            .collect();
        let own = work();
        helpers
            .into_iter()
            .try_for_each(|helper| {
                helper
                    .join()
                    .unwrap_or(Err(io::ErrorKind::InvalidData.into()))
            })
            .and(own)
    })
}
