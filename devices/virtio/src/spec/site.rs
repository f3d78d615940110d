//! What a device can have of its machine while its model is made.

use std::any::Any;
use std::ops::Range;

use vmm_confine::Confinement;
use vmm_memory::RegionSpec;
use vmm_x86::layout::{self, GIB};

/// What a device can have of its machine while its model is made.
pub struct Site<'a> {
    /// The device's place among those of its kind.
    pub index: usize,
    /// For a thread that the device starts beside its own.
    pub confinement: &'a Confinement,
    /// For a device that brings memory.
    pub memory: &'a mut DeviceMemory,
    /// What is put here is dropped after the machine's devices have stopped.
    pub companions: &'a mut Vec<Box<dyn Any + Send>>,
}

/// The devices' memory does not fit above RAM.
#[derive(Debug, thiserror::Error)]
#[error("pmem and hot-plugged memory together may take at most {room_gib} GiB")]
pub struct NoRoom {
    room_gib: u64,
}

/// The guest-physical addresses above RAM, and the devices' regions in them.
pub struct DeviceMemory {
    room: Range<u64>,
    regions: Vec<RegionSpec>,
}

impl DeviceMemory {
    pub(crate) fn new(ram_size: u64) -> Self {
        Self {
            room: layout::device_memory(ram_size),
            regions: Vec::new(),
        }
    }

    /// Where the next region can start. That is at least on a boundary of 1 GiB, which suits
    /// Linux's largest memory blocks for small machines.
    pub fn next_base(&self, alignment: u64) -> u64 {
        let free = match self.regions.last() {
            Some(last) => last.base + last.size,
            None => self.room.start,
        };
        free.next_multiple_of(alignment.max(GIB))
    }

    /// Adds a region to the guest's memory.
    pub fn add(&mut self, region: RegionSpec) -> Result<(), NoRoom> {
        if region.base.saturating_add(region.size) > self.room.end {
            let room_gib = (self.room.end - self.room.start) / GIB;
            return Err(NoRoom { room_gib });
        }
        self.regions.push(region);
        Ok(())
    }

    pub(crate) fn regions(&self) -> &[RegionSpec] {
        &self.regions
    }
}
