//! The memory file: RAM and hot-plugged memory, by ascending address and with no gaps, in one sparse file.
#![allow(unsafe_code, reason = "a paused guest's memory is read in place")]

use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom;
use rustix::io::Errno;
use vmm_memory::{Backing, Memory, PAGE_SIZE, Region, RegionKind, to_usize};

use super::files::{MEMORY, Staged};
use crate::Error;
use crate::input::Input;

const PAGE: usize = to_usize(PAGE_SIZE);

/// Some of a region's pages, one bit to each.
pub type PageSet = Vec<u64>;

/// The regions that the file holds, each with its index in memory and its offset in the file.
pub fn layout(memory: &Memory) -> impl Iterator<Item = (usize, u64, &Region)> {
    let saved = memory
        .regions()
        .iter()
        .enumerate()
        .filter(|(_, region)| region.spec().kind != RegionKind::Device);
    saved.scan(0, |end, (index, region)| {
        Some((
            index,
            std::mem::replace(end, *end + region.spec().size),
            region,
        ))
    })
}

pub fn file_size(memory: &Memory) -> u64 {
    layout(memory).map(|(.., region)| region.spec().size).sum()
}

/// The parts of a file that are not holes.
fn extents(file: &File) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let mut end = 0;
    std::iter::from_fn(move || match rustix::fs::seek(file, SeekFrom::Data(end)) {
        Err(Errno::NXIO) => None,
        start => Some(
            start
                .and_then(|start| Ok(start..rustix::fs::seek(file, SeekFrom::Hole(start))?))
                .inspect(|extent| end = extent.end)
                .map_err(Into::into),
        ),
    })
}

/// Copies all that is not a hole in `source` to the same place in `target`.
fn overlay(mut source: &File, mut target: &File) -> io::Result<()> {
    for extent in extents(source) {
        let extent = extent?;
        source.seek(io::SeekFrom::Start(extent.start))?;
        target.seek(io::SeekFrom::Start(extent.start))?;
        // Where the filesystem can, this shares blocks and copies nothing.
        io::copy(&mut source.take(extent.end - extent.start), &mut target)?;
    }
    Ok(())
}

/// The pages of a region that this process has a copy of its own of. `None` if the host does not say.
pub fn private_pages(region: &Region) -> Option<PageSet> {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    const FILE_PAGE: u64 = 1 << 61;
    const BATCH: usize = 64 * 128;
    let (map, pages) = (
        File::open("/proc/self/pagemap").ok()?,
        to_usize(region.spec().size) / PAGE,
    );
    let (mut set, mut entries) = (Vec::new(), vec![[0; 8]; BATCH]);
    for first in (0..pages).step_by(BATCH) {
        let entries = &mut entries[..BATCH.min(pages - first)];
        map.read_exact_at(
            entries.as_flattened_mut(),
            (region.host() as u64 / PAGE_SIZE + first as u64) * 8,
        )
        .ok()?;
        let is_private = |entry: u64| entry & PRESENT_OR_SWAPPED != 0 && entry & FILE_PAGE == 0;
        let word = |entries: &[[u8; 8]]| {
            entries.iter().rfold(0, |word, &entry| {
                word << 1 | u64::from(is_private(u64::from_le_bytes(entry)))
            })
        };
        set.extend(entries.chunks(64).map(word));
    }
    Some(set)
}

pub fn every_page(region: &Region) -> PageSet {
    vec![u64::MAX; to_usize(region.spec().size).div_ceil(64 * PAGE)]
}

/// The pages of a region that may hold anything but zeros, found without touching the others.
pub fn used_pages(region: &Region) -> io::Result<PageSet> {
    let Some(mut set) = private_pages(region) else {
        return Ok(every_page(region));
    };
    if let Backing::File { file, offset, .. } = &region.spec().backing {
        for extent in extents(file) {
            let within =
                |place: u64| to_usize(place.saturating_sub(*offset).min(region.spec().size));
            let extent = extent?;
            (within(extent.start) / PAGE..within(extent.end).div_ceil(PAGE))
                .for_each(|page| set[page / 64] |= 1 << (page % 64));
        }
    }
    Ok(set)
}

/// Writes `pages` of a region, which starts at `offset` in the file. The machine must be paused.
///
/// Without `keep_zeros`, a page of zeros stays a hole. In a diff, a hole means that the page has not changed.
pub fn write_pages(
    file: &File,
    offset: u64,
    region: &Region,
    pages: &[u64],
    keep_zeros: bool,
) -> io::Result<()> {
    // SAFETY: the region stays mapped while it is borrowed, and nothing writes to the memory of a paused machine.
    let bytes = unsafe { std::slice::from_raw_parts(region.host(), to_usize(region.spec().size)) };
    let words = pages.iter().enumerate().filter(|(_, word)| **word != 0);
    let listed = words.flat_map(|(index, word)| {
        (0..64)
            .filter(move |bit| word >> bit & 1 != 0)
            .map(move |bit| (index * 64 + bit) * PAGE)
    });
    let mut starts = listed
        .filter(|&start| start < bytes.len() && (keep_zeros || bytes[start..][..PAGE] != [0; PAGE]))
        .peekable();
    while let Some(start) = starts.next() {
        let mut end = start + PAGE;
        while starts.next_if_eq(&end).is_some() {
            end += PAGE;
        }
        file.write_all_at(&bytes[start..end], offset + start as u64)?;
    }
    Ok(())
}

/// Gives a new memory file its size and, for a diff, the contents of the file of that size that it replaces.
pub fn prepare(staged: &Staged, size: u64, is_diff: bool) -> io::Result<()> {
    staged.file.set_len(size)?;
    match std::fs::metadata(&staged.target) {
        Ok(base) if is_diff && base.len() == size => {
            overlay(&File::open(&staged.target)?, &staged.file)
        }
        _ => Ok(()),
    }
}

/// Replaces the memory file `base` with one that has these diffs applied, in order.
pub fn merge(base: &Path, diffs: &[PathBuf]) -> Result<(), Error> {
    let size = Input::open(MEMORY, base)?.size;
    let mut merged = Staged::new(MEMORY, base)?;
    prepare(&merged, size, true).map_err(|error| merged.error(error))?;
    for diff in diffs {
        let diff = Input::open("diff", diff)?;
        if diff.size != size {
            return Err(diff.error(format!(
                "it has {} bytes and its base has {size}, so they are of different guests",
                diff.size
            )));
        }
        overlay(&diff.file, &merged.file).map_err(|error| merged.error(error))?;
    }
    merged.commit()
}
