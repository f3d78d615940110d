//! A ROM image that ends at 4 GiB, so that it holds the reset vector.

use std::path::Path;

use vmm_memory::{Memory, PAGE_SIZE, RegionSpec};
use vmm_x86::layout::{FIRMWARE, FIRMWARE_SHADOW, MIB};

use crate::Error;
use crate::input::Input;

pub struct Firmware(Input);

impl Firmware {
    pub fn open(path: &Path) -> Result<Self, Error> {
        /// The reset vector is this far from the end.
        const MIN_SIZE: u64 = 16;
        let image = Input::open("firmware", path)?;
        let room = FIRMWARE.end - FIRMWARE.start;
        if !(MIN_SIZE..=room).contains(&image.size) {
            let (size, most) = (image.size, room / MIB);
            return Err(image.error(format!(
                "it has {size} bytes; give a ROM image of {MIN_SIZE} bytes to {most} MiB"
            )));
        }
        Ok(Self(image))
    }

    /// The size of its ROM.
    pub fn size(&self) -> u64 {
        self.0.size.next_multiple_of(PAGE_SIZE)
    }

    /// The region for a ROM of this size.
    pub fn region(size: u64) -> RegionSpec {
        RegionSpec::rom(FIRMWARE.end - size, size)
    }

    /// Fills the ROM, and its shadow below 1 MiB.
    pub fn load(&self, memory: &Memory) -> Result<(), Error> {
        let size = self.0.size;
        let shadowed = size.min(FIRMWARE_SHADOW.end - FIRMWARE_SHADOW.start);
        self.0.load(0, size, memory, FIRMWARE.end - size)?;
        self.0.load(
            size - shadowed,
            shadowed,
            memory,
            FIRMWARE_SHADOW.end - shadowed,
        )
    }
}
