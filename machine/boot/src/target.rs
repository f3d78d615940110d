//! The guest's memory as the loaders see it, and what they leave behind.

use std::io::{Seek, SeekFrom};
use std::ops::Range;

use vm_memory::{Bytes, GuestAddress};
use vmm_host::{FileError, Input};
use vmm_memory::{Memory, to_usize};
use vmm_virtio::GuestNeeds;
use vmm_x86::boot::Entry;
use vmm_x86::layout::{self, MIB};

use crate::cmdline::ResetRules;
use crate::error::{Error, ImageProblem};

/// The machine that a kernel is loaded into. No vCPU or device runs yet.
pub struct Target<'a> {
    /// The guest's memory.
    pub memory: &'a Memory,
    /// The size of its RAM.
    pub ram_size: u64,
    /// What the machine's devices ask of the kernel and of the built-in init.
    pub needs: &'a GuestNeeds,
}

/// A kernel in memory.
pub struct Loaded {
    /// How the first vCPU enters it.
    pub entry: Entry,
    /// What its resets mean.
    pub reset_rules: ResetRules,
    /// Whether it was given the built-in initramfs.
    pub has_builtin_init: bool,
}

impl Target<'_> {
    /// The RAM that kernels and initrds go in.
    pub(crate) fn room(&self) -> Range<u64> {
        MIB..self.ram_size.min(layout::MMIO_HOLE.start)
    }

    /// Checks that `input` can have the addresses in `range`.
    pub(crate) fn require(&self, input: &Input, range: Range<u64>) -> Result<(), FileError> {
        if range.start < MIB || range.end > layout::MMIO_HOLE.start || range.start > range.end {
            return Err(input.error(ImageProblem::Misplaced(range)));
        }
        if range.end > self.room().end {
            return Err(input.error(ImageProblem::TooLittleMemory {
                needed_mib: range.end.div_ceil(MIB),
                given_mib: self.ram_size / MIB,
            }));
        }
        Ok(())
    }

    pub(crate) fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Error> {
        self.memory
            .mmap()
            .write_slice(bytes, GuestAddress(address))
            .map_err(|source| Error::BootData { address, source })
    }
}

/// Copies `length` bytes at `offset` of a file to a guest-physical address.
pub(crate) fn copy(
    input: &Input,
    offset: u64,
    length: u64,
    memory: &Memory,
    address: u64,
) -> Result<(), FileError> {
    input.require(offset, length)?;
    let mut file = input.file();
    file.seek(SeekFrom::Start(offset))
        .map_err(|error| input.error(error))?;
    memory
        .mmap()
        .read_exact_volatile_from(GuestAddress(address), &mut file, to_usize(length))
        .map_err(|error| input.error(error))
}

/// An address or a size within [`Target::room`], for a boot protocol's 32-bit fields.
pub(crate) fn low(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}
