//! Sets of a region's pages, and their way out of a paused machine.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use vmm_host::data_extents;
use vmm_memory::{Backing, PAGE_SIZE, Region, to_usize};

const PAGE: usize = to_usize(PAGE_SIZE);
const WORD_BITS: usize = u64::BITS as usize;

/// Takes a capture of a guest's memory. Offsets ascend, and what is left out is unchanged or zero.
pub trait PageSink {
    /// Takes the bytes that belong at `offset`.
    fn write_pages(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Learns that the capture is over, and has this size.
    fn finish(&mut self, size: u64) -> io::Result<()>;
}

/// What is left out stays as it is, which in a new file is a hole.
impl PageSink for &File {
    fn write_pages(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn finish(&mut self, size: u64) -> io::Result<()> {
        if self.metadata()?.len() != size {
            self.set_len(size)?;
        }
        Ok(())
    }
}

/// Writes a whole capture to what cannot seek, with zeros for what is left out.
pub struct Sequential<W> {
    writer: W,
    position: u64,
}

impl<W: Write> Sequential<W> {
    /// The capture starts at the writer's present position.
    pub fn new(writer: W) -> Self {
        Self {
            writer,
            position: 0,
        }
    }

    fn pad_to(&mut self, offset: u64) -> io::Result<()> {
        let mut zeros = io::repeat(0).take(offset.saturating_sub(self.position));
        self.position += io::copy(&mut zeros, &mut self.writer)?;
        Ok(())
    }
}

impl<W: Write> PageSink for Sequential<W> {
    fn write_pages(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.pad_to(offset)?;
        self.writer.write_all(bytes)?;
        self.position += bytes.len() as u64;
        Ok(())
    }

    fn finish(&mut self, size: u64) -> io::Result<()> {
        self.pad_to(size)?;
        self.writer.flush()
    }
}

/// Whether a page of zeros is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Zeros {
    Write,
    LeaveOut,
}

/// Some of a region's pages, one bit to each.
#[derive(Clone)]
pub struct PageSet(pub Vec<u64>);

impl PageSet {
    fn filled(region: &Region, word: u64) -> Self {
        let words = to_usize(region.spec().size).div_ceil(WORD_BITS * PAGE);
        Self(vec![word; words])
    }

    pub fn all(region: &Region) -> Self {
        Self::filled(region, u64::MAX)
    }

    /// The pages that this process has a copy of its own of. `None` if the host does not say.
    pub fn private(region: &Region) -> Option<Self> {
        // The bits of an entry (`Documentation/admin-guide/mm/pagemap.rst`).
        const PRESENT: u64 = 1 << 63;
        const SWAPPED: u64 = 1 << 62;
        const FILE_PAGE: u64 = 1 << 61;
        const ENTRY_SIZE: usize = size_of::<u64>();
        const BATCH: usize = 8192;

        let pagemap = File::open("/proc/self/pagemap").ok()?;
        let page_count = to_usize(region.spec().size) / PAGE;
        let first_entry = region.host().addr() / PAGE;
        let mut set = Self::filled(region, 0);
        let mut buffer = vec![[0; ENTRY_SIZE]; BATCH];
        for start in (0..page_count).step_by(BATCH) {
            let entries = &mut buffer[..BATCH.min(page_count - start)];
            let position = (first_entry + start) * ENTRY_SIZE;
            pagemap
                .read_exact_at(entries.as_flattened_mut(), position as u64)
                .ok()?;
            for (page, entry) in (start..).zip(entries) {
                let entry = u64::from_le_bytes(*entry);
                if entry & (PRESENT | SWAPPED) != 0 && entry & FILE_PAGE == 0 {
                    set.insert(page);
                }
            }
        }
        Some(set)
    }

    /// The pages that may hold anything but zeros, found without touching the others.
    pub fn used(region: &Region) -> io::Result<Self> {
        let Some(mut set) = Self::private(region) else {
            return Ok(Self::all(region));
        };
        let Backing::File { file, offset, .. } = &region.spec().backing else {
            return Ok(set);
        };
        let within_region =
            |position: u64| to_usize(position.saturating_sub(*offset).min(region.spec().size));
        for extent in data_extents(file) {
            let extent = extent?;
            let first = within_region(extent.start) / PAGE;
            let end = within_region(extent.end).div_ceil(PAGE);
            for page in first..end {
                set.insert(page);
            }
        }
        Ok(set)
    }

    fn insert(&mut self, page: usize) {
        self.0[page / WORD_BITS] |= 1 << (page % WORD_BITS);
    }

    pub fn add_all(&mut self, other: &Self) {
        for (word, others) in self.0.iter_mut().zip(&other.0) {
            *word |= others;
        }
    }

    /// The pages' numbers, ascending.
    fn pages(&self) -> impl Iterator<Item = usize> {
        let words = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        words.flat_map(|(index, word)| {
            let bits = (0..WORD_BITS).filter(move |bit| word >> bit & 1 != 0);
            bits.map(move |bit| index * WORD_BITS + bit)
        })
    }

    /// Writes these pages of a region, which starts at `offset` in the capture. The machine must be
    /// paused.
    #[allow(unsafe_code, reason = "a paused guest's memory is read in place")]
    pub fn write(
        &self,
        region: &Region,
        offset: u64,
        zeros: Zeros,
        sink: &mut dyn PageSink,
    ) -> io::Result<()> {
        let size = to_usize(region.spec().size);
        // SAFETY: the region stays mapped while it is borrowed, and nothing writes to the memory of
        // a paused machine.
        let bytes = unsafe { std::slice::from_raw_parts(region.host(), size) };
        let mut write_run = |run: Range<usize>| {
            if run.is_empty() {
                return Ok(());
            }
            sink.write_pages(offset + run.start as u64, &bytes[run])
        };

        // Pages that follow each other are written at once.
        let mut run = 0..0;
        for page in self.pages().take_while(|page| page * PAGE < size) {
            let start = page * PAGE;
            if zeros == Zeros::LeaveOut && bytes[start..][..PAGE] == [0; PAGE] {
                continue;
            }
            if start != run.end {
                write_run(run)?;
                run = start..start;
            }
            run.end += PAGE;
        }
        write_run(run)
    }
}
