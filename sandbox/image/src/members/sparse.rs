//! Files that are stored without their holes (GNU tar's manual, "Storing Sparse Files").

use std::io::{self, Read};

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::header::number;
use super::pax::{Records, decimal};
use crate::error::{Result, TarError};

/// A part of the file that the archive holds.
struct Run {
    offset: u64,
    length: u64,
}

/// Where a file has data.
pub(super) struct Map {
    runs: Vec<Run>,
    /// The size of the whole file.
    pub size: u64,
}

fn push_gnu_runs(runs: &mut Vec<Run>, entries: &[GnuSparseHeader]) -> Result<(), TarError> {
    for entry in entries.iter().take_while(|entry| entry.offset[0] != 0) {
        runs.push(Run {
            offset: number(&entry.offset)?,
            length: number(&entry.numbytes)?,
        });
    }
    Ok(())
}

/// The runs whose offsets and lengths take turns in `words`.
fn parse_runs<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Run>, TarError> {
    let mut runs = Vec::new();
    while let Some(offset) = words.next() {
        runs.push(Run {
            offset: decimal(offset)?,
            length: decimal(words.next().ok_or(TarError::BadSparseMap)?)?,
        });
    }
    Ok(runs)
}

/// Version 1.0 has its map in the first blocks of the contents: a line with the number of runs, and
/// two lines for each.
fn read_runs(mut next_block: impl FnMut() -> Result<Vec<u8>>) -> Result<Vec<Run>> {
    let is_line_feed = |byte: &u8| *byte == b'\n';
    let count_lines = |text: &[u8]| text.iter().filter(|byte| is_line_feed(byte)).count();
    let mut text = next_block()?;
    let count: usize = decimal(text.split(is_line_feed).next().unwrap_or_default())?;
    let words = count.saturating_mul(2);
    let mut lines = count_lines(&text);
    while lines <= words {
        let block = next_block()?;
        lines += count_lines(&block);
        text.extend(block);
    }
    Ok(parse_runs(text.split(is_line_feed).skip(1).take(words))?)
}

impl Map {
    /// The map in a GNU header, which may go on in the blocks after it.
    pub fn of_gnu_header(
        header: &Header,
        mut next_block: impl FnMut() -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let header = header.as_gnu().ok_or(TarError::BadSparseMap)?;
        let mut runs = Vec::new();
        push_gnu_runs(&mut runs, &header.sparse)?;
        let mut goes_on = header.is_extended();
        while goes_on {
            let mut extension = GnuExtSparseHeader::new();
            extension.as_mut_bytes().copy_from_slice(&next_block()?);
            push_gnu_runs(&mut runs, extension.sparse())?;
            goes_on = extension.is_extended();
        }
        let size = number(&header.realsize)?;
        Ok(Self { runs, size })
    }

    /// The map that PAX records hold or announce, if they are those of a sparse file.
    pub fn of_records(
        records: &Records,
        next_block: impl FnMut() -> Result<Vec<u8>>,
    ) -> Result<Option<Self>> {
        let size = records.number("GNU.sparse.realsize")?;
        let size = size.or(records.number("GNU.sparse.size")?);
        let major: Option<u32> = records.number("GNU.sparse.major")?;
        let list = records.get("GNU.sparse.map");
        if size.is_none() && major.is_none() && list.is_none() {
            return Ok(None);
        }
        let size = size.ok_or(TarError::BadSparseMap)?;
        let runs = match (major, list) {
            (None | Some(0), None) => {
                let offsets = records.all("GNU.sparse.offset");
                let pairs = offsets.zip(records.all("GNU.sparse.numbytes"));
                parse_runs(pairs.flat_map(|(offset, length)| [offset, length]))?
            }
            (None | Some(0), Some(list)) => parse_runs(list.split(|&byte| byte == b','))?,
            (Some(1), _) => read_runs(next_block)?,
            (Some(_), _) => return Err(TarError::BadSparseMap.into()),
        };
        Ok(Some(Self { runs, size }))
    }

    /// The runs must be in order, lie within the file, and hold all `stored` bytes.
    pub fn check(&self, stored: u64) -> Result<(), TarError> {
        let mut end = 0;
        let mut total = 0;
        for run in &self.runs {
            if !(end..=self.size).contains(&run.offset) || run.length > self.size - run.offset {
                return Err(TarError::BadSparseMap);
            }
            end = run.offset + run.length;
            total += run.length;
        }
        if total != stored {
            return Err(TarError::BadSparseMap);
        }
        Ok(())
    }

    /// The whole file, from a [checked](Self::check) map and the bytes of its runs.
    pub fn expand(&self, stored: impl Read) -> impl Read {
        Expanded {
            stored,
            runs: &self.runs,
            position: 0,
            size: self.size,
        }
    }
}

struct Expanded<'a, R> {
    stored: R,
    /// Those that are not yet behind us.
    runs: &'a [Run],
    position: u64,
    size: u64,
}

impl<R: Read> Read for Expanded<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let [run, later @ ..] = self.runs
            && run.offset + run.length <= self.position
        {
            self.runs = later;
        }
        let size = match self.runs.first() {
            Some(run) if run.offset <= self.position => {
                let left = run.offset + run.length - self.position;
                self.stored.by_ref().take(left).read(buffer)?
            }
            next => {
                let hole_end = next.map_or(self.size, |run| run.offset);
                io::repeat(0).take(hole_end - self.position).read(buffer)?
            }
        };
        self.position += size as u64;
        Ok(size)
    }
}
