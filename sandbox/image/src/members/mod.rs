//! Reads the members of a tar archive: in the old format, ustar, PAX (POSIX.1-2017, "pax") and
//! GNU's.
//!
//! Where readers differ, this one follows Go's, by which Docker, containerd and Podman go. The `tar`
//! crate's does not: it loses the records after a value with a line feed, cannot read PAX's sparse
//! files, needs the last member's padding, and believes the size in a link's header.

mod header;
mod pax;
mod sparse;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::Duration;

use tar::{EntryType, Header};

use self::pax::Records;
use self::sparse::Map;
use crate::error::{MemberError, Result, TarError};

const BLOCK: u64 = 512;
/// The most that the headers of one member may take, since they are held in memory.
const MAX_HEADERS: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Device {
    pub major: u32,
    pub minor: u32,
}

pub(crate) enum Kind {
    File,
    Directory,
    /// Another name of the member with this path.
    HardLink(Vec<u8>),
    Link(Vec<u8>),
    Character(Device),
    Block(Device),
    Fifo,
}

/// All that the headers say of a member.
pub(crate) struct Member {
    pub path: Vec<u8>,
    pub kind: Kind,
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    /// Since 1970.
    pub mtime: Duration,
    /// The extended attributes, by name.
    pub extended: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Of a file's contents, with their holes.
    pub size: u64,
    sparse: Option<Map>,
}

impl Member {
    pub fn is_sparse(&self) -> bool {
        self.sparse.is_some()
    }
}

/// What the headers before a member's own add to it.
#[derive(Default)]
struct Extensions {
    records: Records,
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
}

pub(crate) struct Reader<R> {
    input: R,
    /// Passes over some bytes, and tells how many of them there were.
    pass: fn(&mut R, u64) -> io::Result<u64>,
    position: u64,
    /// Where the current member's headers must have ended.
    headers_limit: u64,
    /// Where its contents end.
    contents_end: u64,
}

impl<'a> Reader<&'a File> {
    /// A reader that seeks over what is not asked for.
    pub fn of_file(mut file: &'a File) -> io::Result<Self> {
        file.rewind()?;
        Ok(Self {
            pass: |file, size| {
                let start = file.stream_position()?;
                let size = size.min(file.metadata()?.len().saturating_sub(start));
                file.seek(io::SeekFrom::Start(start + size))?;
                Ok(size)
            },
            ..Self::new(file)
        })
    }
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            pass: |input, size| io::copy(&mut input.take(size), &mut io::sink()),
            position: 0,
            headers_limit: 0,
            contents_end: 0,
        }
    }

    /// The bytes of the archive that are behind us. After [`Self::next`], the contents start here.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Where the current member's contents end.
    pub fn contents_end(&self) -> u64 {
        self.contents_end
    }

    /// The next member. The archive may end without its blocks of zeros, and within the padding
    /// before them.
    pub fn next(&mut self) -> Result<Option<Member>> {
        self.pass_to(self.contents_end)?;
        if self.position != self.contents_end {
            return Err(MemberError::EndsEarly.into());
        }
        self.headers_limit = self.position + MAX_HEADERS;
        let mut extensions = Extensions::default();
        let mut is_announced = false;
        while let Some(header) = self.read_header()? {
            let size = header::number(&header.as_old().size)?;
            match header.entry_type() {
                EntryType::XHeader => extensions.records = Records::parse(&self.read_more(size)?)?,
                EntryType::GNULongName => extensions.long_name = Some(self.read_text(size)?),
                EntryType::GNULongLink => extensions.long_link = Some(self.read_text(size)?),
                EntryType::XGlobalHeader => {
                    self.read_more(size)?;
                    continue;
                }
                _ => return self.start_member(&header, extensions).map(Some),
            }
            is_announced = true;
        }
        if is_announced {
            return Err(TarError::EndsInHeaders.into());
        }
        Ok(None)
    }

    /// The contents of the member that [`Self::next`] has just given.
    pub fn contents<'a>(&'a mut self, member: &'a Member) -> Box<dyn Read + 'a> {
        match &member.sparse {
            Some(map) => Box::new(map.expand(Stored(self))),
            None => Box::new(Stored(self)),
        }
    }

    fn pass_to(&mut self, position: u64) -> io::Result<()> {
        if position > self.position {
            self.position += (self.pass)(&mut self.input, position - self.position)?;
        }
        Ok(())
    }

    /// As much of the headers' next `size` bytes as there is.
    fn read_up_to(&mut self, size: u64) -> Result<Vec<u8>> {
        if size > self.headers_limit.saturating_sub(self.position) {
            return Err(TarError::HeadersTooLarge.into());
        }
        let mut bytes = Vec::with_capacity(size.try_into().unwrap_or(0));
        self.input.by_ref().take(size).read_to_end(&mut bytes)?;
        self.position += bytes.len() as u64;
        Ok(bytes)
    }

    /// The headers' next `size` bytes.
    fn read_more(&mut self, size: u64) -> Result<Vec<u8>> {
        let bytes = self.read_up_to(size)?;
        if bytes.len() as u64 != size {
            return Err(TarError::EndsInHeaders.into());
        }
        Ok(bytes)
    }

    fn read_text(&mut self, size: u64) -> Result<Vec<u8>> {
        Ok(header::until_nul(&self.read_more(size)?).into())
    }

    fn read_header(&mut self) -> Result<Option<Header>> {
        self.pass_to(self.position.next_multiple_of(BLOCK))?;
        let is_first = self.position == 0;
        let block = self.read_up_to(BLOCK)?;
        if block.iter().all(|&byte| byte == 0) {
            return Ok(None);
        }
        match header::parse(&block) {
            Err(_) if is_first => Err(TarError::NoArchive.into()),
            outcome => Ok(Some(outcome?)),
        }
    }

    fn start_member(&mut self, header: &Header, extensions: Extensions) -> Result<Member> {
        let records = &extensions.records;
        let mut member = header::describe(header, &extensions)?;
        if !matches!(member.kind, Kind::File) {
            member.size = 0;
        } else if header.entry_type() == EntryType::GNUSparse {
            member.sparse = Some(Map::of_gnu_header(header, || self.read_more(BLOCK))?);
        }
        let end = self.position.checked_add(member.size);
        self.contents_end = end.ok_or(TarError::BadNumber)?;

        if matches!(member.kind, Kind::File) && member.sparse.is_none() {
            member.sparse = Map::of_records(records, || self.read_more(BLOCK))?;
        }
        if let Some(map) = &member.sparse {
            let stored = self.contents_end.checked_sub(self.position);
            map.check(stored.ok_or(TarError::BadSparseMap)?)?;
            member.size = map.size;
        }
        Ok(member)
    }
}

/// The current member's contents, as the archive has them.
struct Stored<'a, R>(&'a mut Reader<R>);

impl<R: Read> Read for Stored<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let reader = &mut *self.0;
        let left = reader.contents_end - reader.position;
        let size = reader.input.by_ref().take(left).read(buffer)?;
        reader.position += size as u64;
        Ok(size)
    }
}
