//! The frame of a state file: a header, and a body of JSON.

use std::io::{self, Read, Write};

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::format::State;

/// The newest version of the format, which is the one written.
pub const FORMAT_VERSION: u32 = 1;
/// The largest header and body. The largest firmware takes a quarter of it.
pub const MAX_STATE_SIZE: usize = 64 << 20;
const MAGIC: [u8; 8] = *b"VMMSTATE";
/// Firecracker's magic number for x86-64, less its low half, which follows a length prefix in some
/// releases.
const FIRECRACKER_MAGIC: [u8; 6] = [0x64, 0x86, 0x84, 0x19, 0x10, 0x07];

/// Why a state cannot be read or written. The messages call it "it".
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StateError {
    #[error(
        "it is one of Firecracker's own, which only Firecracker can load; boot the guest here and \
         save it anew"
    )]
    Firecracker,
    #[error("it is not a snapshot's state file")]
    Foreign,
    #[error("it is truncated within its header")]
    TruncatedHeader,
    #[error("it is truncated, with {size} of {needed} bytes")]
    Truncated { size: usize, needed: usize },
    #[error("it is too large, with {0} bytes")]
    TooLarge(u64),
    #[error("it has version {0}, and this monitor reads up to {FORMAT_VERSION}; use a newer one")]
    Version(u32),
    #[error("it is too long, with {0} bytes after its end")]
    Trailing(usize),
    #[error("it is corrupted: its checksum is wrong")]
    Checksum,
    #[error("it is malformed: {0}")]
    Malformed(#[source] serde_json::Error),
    #[error("it is malformed: its TSC rate or its firmware is impossible")]
    Impossible,
    #[error(
        "it would be larger than {} MiB; if the guest has shares, let it drop its caches and save \
         again",
        MAX_STATE_SIZE >> 20
    )]
    WouldBeTooLarge,
    #[error(transparent)]
    Unwritable(serde_json::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A state file's first bytes.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Header {
    magic: [u8; 8],
    version: U32,
    body_size: U32,
    body_crc32: U32,
}

impl Header {
    /// Its size in bytes.
    pub const SIZE: usize = size_of::<Self>();

    /// Reads the header that `bytes` start with.
    pub fn parse(bytes: &[u8]) -> Result<Self, StateError> {
        let head = &bytes[..bytes.len().min(Self::SIZE)];
        let mut windows = head.windows(FIRECRACKER_MAGIC.len());
        if windows.any(|window| window == FIRECRACKER_MAGIC) {
            return Err(StateError::Firecracker);
        }
        let magic = &head[..head.len().min(MAGIC.len())];
        if !MAGIC.starts_with(magic) {
            return Err(StateError::Foreign);
        }
        Self::read_from_bytes(head).map_err(|_| StateError::TruncatedHeader)
    }

    /// The version of the format.
    pub fn version(&self) -> u32 {
        self.version.get()
    }

    /// The size of the header and the body together.
    pub fn record_size(&self) -> usize {
        Self::SIZE + self.body_size.get() as usize
    }
}

/// Reads a header, and as much as there is of its body.
pub fn read(reader: &mut dyn Read) -> Result<Vec<u8>, StateError> {
    let mut record = Vec::new();
    reader.take(Header::SIZE as u64).read_to_end(&mut record)?;
    let header = Header::parse(&record)?;
    if header.record_size() > MAX_STATE_SIZE {
        return Err(StateError::TooLarge(header.record_size() as u64));
    }
    let body_size = header.body_size.get();
    record.reserve_exact(body_size as usize);
    reader.take(body_size.into()).read_to_end(&mut record)?;
    Ok(record)
}

pub fn decode(bytes: &[u8]) -> Result<State, StateError> {
    let header = Header::parse(bytes)?;
    let size = bytes.len();
    if size > MAX_STATE_SIZE {
        return Err(StateError::TooLarge(size as u64));
    }
    if !(1..=FORMAT_VERSION).contains(&header.version()) {
        return Err(StateError::Version(header.version()));
    }
    let needed = header.record_size();
    if size < needed {
        return Err(StateError::Truncated { size, needed });
    }
    if size > needed {
        return Err(StateError::Trailing(size - needed));
    }
    let body = &bytes[Header::SIZE..];
    if crc32fast::hash(body) != header.body_crc32.get() {
        return Err(StateError::Checksum);
    }
    serde_json::from_slice(body).map_err(StateError::Malformed)
}

/// Fails the write that would make a record that no load accepts.
struct Body(Vec<u8>);

impl Write for Body {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if Header::SIZE + self.0.len() + bytes.len() > MAX_STATE_SIZE {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn encode(state: &State) -> Result<Vec<u8>, StateError> {
    let mut body = Body(Vec::new());
    serde_json::to_writer(&mut body, state).map_err(|error| {
        if error.is_io() {
            StateError::WouldBeTooLarge
        } else {
            StateError::Unwritable(error)
        }
    })?;
    let Body(body) = body;
    let body_size = u32::try_from(body.len()).map_err(|_| StateError::WouldBeTooLarge)?;
    let header = Header {
        magic: MAGIC,
        version: FORMAT_VERSION.into(),
        body_size: body_size.into(),
        body_crc32: crc32fast::hash(&body).into(),
    };
    Ok([header.as_bytes(), &body].concat())
}
