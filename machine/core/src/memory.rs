//! The guest's memory map, and the order in which a capture holds it.

use std::fs::File;
use std::sync::Arc;

use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Backing, Memory, Region, RegionKind, RegionSpec, to_usize};
use vmm_x86::cpuid::Cpuid;
use vmm_x86::layout::{self, FIRMWARE, GIB};

use crate::error::Error;
use crate::spec::{HugePages, MachineSpec};

/// A region that a capture holds: RAM or hot-plugged memory.
pub struct SavedRegion<'a> {
    /// Its place among all the regions of the memory.
    pub index: usize,
    /// Where it starts in the capture.
    pub offset: u64,
    /// The region.
    pub region: &'a Region,
}

fn is_saved(region: &RegionSpec) -> bool {
    region.kind != RegionKind::Device
}

/// The regions that a capture holds, by ascending address and with no gaps.
pub fn saved_regions(memory: &Memory) -> Vec<SavedRegion<'_>> {
    let mut saved = Vec::new();
    let mut offset = 0;
    for (index, region) in memory.regions().iter().enumerate() {
        if is_saved(region.spec()) {
            saved.push(SavedRegion {
                index,
                offset,
                region,
            });
            offset += region.spec().size;
        }
    }
    saved
}

/// The size of a capture.
pub fn saved_size(memory: &Memory) -> u64 {
    let regions = saved_regions(memory);
    regions.iter().map(|saved| saved.region.spec().size).sum()
}

/// What the guest's memory has beside its RAM, and where its contents come from.
pub struct Extras<'a> {
    /// The devices' regions.
    pub regions: &'a [RegionSpec],
    /// The size of the firmware's ROM.
    pub rom_size: Option<u64>,
    /// A capture to map copy-on-write.
    pub contents: Option<Arc<File>>,
}

pub fn map(spec: &MachineSpec, extras: Extras) -> Result<Arc<Memory>, Error> {
    let mut regions = Vec::new();
    for range in layout::ram_ranges(spec.memory.size) {
        let mut ram = RegionSpec::ram(range.start, range.end - range.start);
        if spec.memory.huge_pages == HugePages::Hugetlbfs2M {
            ram.backing = Backing::HugePages;
        }
        regions.push(ram);
    }
    regions.extend_from_slice(extras.regions);
    if let Some(size) = extras.rom_size {
        regions.push(RegionSpec::rom(FIRMWARE.end - size, size));
    }
    if let Some(file) = extras.contents {
        let mut offset = 0;
        for region in regions.iter_mut().filter(|region| is_saved(region)) {
            region.backing = Backing::File {
                file: file.clone(),
                offset,
                shared: false,
            };
            offset += region.size;
        }
    }

    let memory = Memory::new(regions, spec.cpus.count.into())?;
    if spec.memory.huge_pages == HugePages::Transparent {
        for saved in saved_regions(&memory) {
            ask_for_huge_pages(saved.region);
        }
    }
    Ok(memory)
}

#[allow(unsafe_code, reason = "std has no madvise")]
fn ask_for_huge_pages(region: &Region) {
    let size = to_usize(region.spec().size);
    // SAFETY: the range is a mapping of ours, and this advice changes none of its contents. A host
    // may ignore it.
    unsafe { libc::madvise(region.host().cast(), size, libc::MADV_HUGEPAGE) };
}

/// A guest would ignore memory that its processor cannot address, or crash on it.
pub fn check_address_width(memory: &Memory, cpuid: &Cpuid) -> Result<(), Error> {
    let last = memory.regions().last().map(Region::spec);
    let end = last.map_or(0, |region| region.base + region.size);
    let needed = end.next_power_of_two().ilog2();
    let present = cpuid.physical_address_bits();
    if needed > present {
        return Err(Error::AddressWidth {
            end_gib: end.div_ceil(GIB),
            needed,
            present,
        });
    }
    Ok(())
}

/// Writes to the guest's memory. An error calls the bytes `what`.
pub fn place(memory: &Memory, what: &'static str, address: u64, bytes: &[u8]) -> Result<(), Error> {
    memory
        .mmap()
        .write_slice(bytes, GuestAddress(address))
        .map_err(|source| Error::Placement { what, source })
}
