//! A ROM image that ends at 4 GiB, so that it holds the reset vector.

use std::path::Path;

use vmm_host::{FileError, Input};
use vmm_memory::{Memory, PAGE_SIZE};
use vmm_x86::layout::{FIRMWARE, FIRMWARE_SHADOW, MIB};

use crate::error::ImageProblem;
use crate::target::copy;

/// The reset vector is this far from the end.
const MIN_SIZE: u64 = 16;
const MAX_SIZE: u64 = FIRMWARE.end - FIRMWARE.start;

/// A ROM image, open.
pub struct Firmware(Input);

impl Firmware {
    /// Opens the image, and checks its size.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let image = Input::open("firmware", path)?;
        if !(MIN_SIZE..=MAX_SIZE).contains(&image.size()) {
            return Err(image.error(ImageProblem::RomSize {
                size: image.size(),
                least: MIN_SIZE,
                most_mib: MAX_SIZE / MIB,
            }));
        }
        Ok(Self(image))
    }

    /// The size of the ROM that holds it.
    pub fn rom_size(&self) -> u64 {
        self.0.size().next_multiple_of(PAGE_SIZE)
    }

    /// Fills the ROM, and its shadow below 1 MiB.
    pub fn load(&self, memory: &Memory) -> Result<(), FileError> {
        let size = self.0.size();
        copy(&self.0, 0, size, memory, FIRMWARE.end - size)?;

        let shadowed = size.min(FIRMWARE_SHADOW.end - FIRMWARE_SHADOW.start);
        let shadow = FIRMWARE_SHADOW.end - shadowed;
        copy(&self.0, size - shadowed, shadowed, memory, shadow)
    }
}
