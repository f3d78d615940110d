//! What the block device's requests do to the host's file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use vmm_sys_util::fallocate::{FallocateMode, fallocate};

use super::wire::{DiscardSegment, SECTOR_SIZE};
use crate::buffers::{Buffers, Direction};
use crate::image::Image;

const SECTOR: u64 = SECTOR_SIZE as u64;
/// The most that one discard may have.
pub const MAX_DISCARD_SEGMENTS: u32 = 32;

/// An image, as sectors.
pub struct Disk {
    file: File,
    /// A last, partial sector is left out.
    sectors: u64,
}

impl Disk {
    pub fn new(image: Image) -> Self {
        Self {
            sectors: image.size() / SECTOR,
            file: image.into_file(),
        }
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    /// The position of `size` bytes at a sector, if they are whole sectors of the disk.
    fn position(&self, sector: u64, size: u64) -> io::Result<u64> {
        let end = sector.checked_add(size / SECTOR);
        let is_inside = end.is_some_and(|end| end <= self.sectors);
        if !is_inside || !size.is_multiple_of(SECTOR) {
            return Err(ErrorKind::InvalidInput.into());
        }
        Ok(sector * SECTOR)
    }

    /// Moves all of `data`, and returns its size.
    pub fn transfer(
        &self,
        direction: Direction,
        sector: u64,
        data: &mut Buffers,
    ) -> io::Result<usize> {
        let size = data.len();
        let mut position = self.position(sector, size as u64)?;
        while !data.is_empty() {
            let moved = match direction {
                Direction::ToGuest => data.fill_from(self.file.as_fd(), Some(position))?,
                Direction::FromGuest => data.drain_to(self.file.as_fd(), Some(position))?,
            };
            if moved == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            position += moved as u64;
        }
        Ok(size)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    pub fn discard(&self, segments: &mut Buffers) -> io::Result<()> {
        const SEGMENT_SIZE: usize = size_of::<DiscardSegment>();
        let count = segments.len() / SEGMENT_SIZE;
        if !segments.len().is_multiple_of(SEGMENT_SIZE) || count > MAX_DISCARD_SEGMENTS as usize {
            return Err(ErrorKind::InvalidInput.into());
        }
        while let Ok(segment) = segments.read() {
            self.discard_segment(&segment)?;
        }
        Ok(())
    }

    fn discard_segment(&self, segment: &DiscardSegment) -> io::Result<()> {
        const KEEP_SIZE: bool = true;
        if segment.flags.get() != 0 {
            return Err(ErrorKind::Unsupported.into());
        }
        let size = u64::from(segment.num_sectors.get()) * SECTOR;
        let position = self.position(segment.sector.get(), size)?;
        if size == 0 {
            return Ok(());
        }
        let outcome = fallocate(
            &self.file,
            FallocateMode::PunchHole,
            KEEP_SIZE,
            position,
            size,
        );
        match outcome {
            // A discard is only a hint, which not every file system can take.
            Err(error) if error.errno() == libc::EOPNOTSUPP => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}
