//! The description of hot-plugged memory, and the way from there to its model.

use vmm_memory::{RegionKind, RegionSpec};
use vmm_x86::layout::MIB;

use super::Hotplug;
pub use super::HotplugSizes;
use crate::Virtio;
use crate::spec::{Kind, OpenError, Report, Site, Update};

const LEAST_BLOCK_MIB: u32 = 2;
const LEAST_SLOT_MIB: u32 = 128;

/// Memory that can be plugged while the guest runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HotplugSpec {
    /// The most that can be plugged.
    pub total_mib: u32,
    /// The unit of plugging.
    pub block_mib: u32,
    /// The unit of the total.
    pub slot_mib: u32,
}

/// What can be wrong with a [`HotplugSpec`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidHotplug {
    #[error("give a power of two from {LEAST_BLOCK_MIB}")]
    Block,
    #[error("give at least {LEAST_SLOT_MIB}, and a multiple of the block size, {block_mib}")]
    Slot { block_mib: u32 },
    #[error("give a positive multiple of the slot size, {slot_mib}")]
    Total { slot_mib: u32 },
}

impl Kind for HotplugSpec {
    type Resource = ();
    type Model = Hotplug;
    type Invalid = InvalidHotplug;
    type Saved = frozen::Hotplug;

    const NAME: &'static str = "hotplug";
    const DRIVERS: &'static [&'static str] = &["virtio_mem"];

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), InvalidHotplug> {
        let Self {
            total_mib,
            block_mib,
            slot_mib,
        } = *self;
        if block_mib < LEAST_BLOCK_MIB || !block_mib.is_power_of_two() {
            return Err(InvalidHotplug::Block);
        }
        if slot_mib < LEAST_SLOT_MIB || !slot_mib.is_multiple_of(block_mib) {
            return Err(InvalidHotplug::Slot { block_mib });
        }
        if total_mib == 0 || !total_mib.is_multiple_of(slot_mib) {
            return Err(InvalidHotplug::Total { slot_mib });
        }
        Ok(())
    }

    fn open(&self) -> Result<(), OpenError> {
        Ok(())
    }

    fn build(&self, _resource: (), site: &mut Site) -> Result<Hotplug, OpenError> {
        let size = u64::from(self.total_mib) * MIB;
        let block_size = u64::from(self.block_mib) * MIB;
        let base = site.memory.next_base(block_size);
        // The model has a record for each block, so the size must be known to be sane first.
        site.memory.add(RegionSpec {
            kind: RegionKind::Hotplug,
            ..RegionSpec::ram(base, size)
        })?;
        Ok(Hotplug::new(base..base + size, block_size))
    }

    fn to_saved(&self) -> frozen::Hotplug {
        frozen::Hotplug {
            total_size_mib: self.total_mib,
            block_size_mib: self.block_mib,
            slot_size_mib: self.slot_mib,
        }
    }

    fn from_saved(saved: frozen::Hotplug) -> Self {
        Self {
            total_mib: saved.total_size_mib,
            block_mib: saved.block_size_mib,
            slot_mib: saved.slot_size_mib,
        }
    }
}

/// Asks the guest to plug or unplug memory.
pub struct HotplugUpdate {
    /// How much is to be plugged.
    pub requested_mib: u32,
}

/// Why the device refuses a [`HotplugUpdate`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HotplugRefusal {
    #[error("the guest has no driver on the device, or not yet")]
    NoDriver,
    #[error("give a multiple of {block_mib}, up to {total_mib}")]
    Size { block_mib: u32, total_mib: u32 },
}

impl Update for HotplugUpdate {
    type Kind = HotplugSpec;
    type Refusal = HotplugRefusal;

    /// The requested size is the device's state, and no part of its description.
    fn amend(&self, spec: &mut HotplugSpec) -> Result<(), HotplugRefusal> {
        let size = self.requested_mib;
        if size > spec.total_mib || !size.is_multiple_of(spec.block_mib) {
            return Err(HotplugRefusal::Size {
                block_mib: spec.block_mib,
                total_mib: spec.total_mib,
            });
        }
        Ok(())
    }

    fn apply(self, device: &Virtio<Hotplug>) -> Result<(), HotplugRefusal> {
        if !device.is_active() {
            return Err(HotplugRefusal::NoDriver);
        }
        device.request_size(u64::from(self.requested_mib) * MIB);
        Ok(())
    }
}

impl Report for HotplugSizes {
    type Kind = HotplugSpec;

    fn of(model: &Hotplug) -> Self {
        model.sizes()
    }
}

/// The description as snapshots hold it.
mod frozen {
    use serde::{Deserialize, Serialize};

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Hotplug {
        pub total_size_mib: u32,
        #[serde(default = "default_block_size_mib")]
        pub block_size_mib: u32,
        #[serde(default = "default_slot_size_mib")]
        pub slot_size_mib: u32,
    }

    fn default_block_size_mib() -> u32 {
        2
    }

    fn default_slot_size_mib() -> u32 {
        128
    }
}
