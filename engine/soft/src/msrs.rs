//! The model-specific registers that only hold a value: nothing in the machine depends on them.

use std::ops::RangeInclusive;

use vmm_x86::cpuid::{Cpuid, Feature, Vendor};
use vmm_x86::msr;

const PLATFORM_ID: u32 = 0x17;
const FEATURE_CONTROL: u32 = 0x3a;
const MICROCODE_REVISION: u32 = 0x8b;
const PLATFORM_INFO: u32 = 0xce;
const MTRR_CAP: u32 = 0xfe;
const ARCH_CAPABILITIES: u32 = 0x10a;
const MISC_FEATURES_ENABLES: u32 = 0x140;
const MCG_CAP: u32 = 0x179;
const MCG_STATUS: u32 = 0x17a;
const MTRR_VARIABLE: RangeInclusive<u32> = 0x200..=0x20f;
const MTRR_FIXED: [RangeInclusive<u32>; 3] = [0x250..=0x250, 0x258..=0x259, 0x268..=0x26f];
const AMD_PERFORMANCE: RangeInclusive<u32> = 0xc001_0000..=0xc001_0007;
const AMD_SYSCFG: u32 = 0xc001_0010;
const AMD_HWCR: u32 = 0xc001_0015;
const AMD_NB_CFG: u32 = 0xc001_001f;
const AMD_INTERRUPT_PENDING: u32 = 0xc001_0055;
const AMD_TSEG: RangeInclusive<u32> = 0xc001_0112..=0xc001_0113;
const AMD_DE_CFG: u32 = 0xc001_1029;

/// Eight variable ranges, the fixed ones, and write combining.
const MTRR_FEATURES: u64 = 0x508;
const FAST_STRINGS: u64 = 1 << 0;
const NO_BTS_OR_PEBS: u64 = 1 << 11 | 1 << 12;
const LOCKED: u64 = 1;
const TSC_AT_P0: u64 = 1 << 24;
const LFENCE_SERIALIZES: u64 = 1 << 1;
/// The `_NO` flags of the speculative flaws, none of which an emulated processor has: RDCL, SSB, MDS, PSCHANGE_MC,
/// TAA, SBDR_SSDP, FBSDP, PSDP, BHI, PBRSB, GDS, RFDS and ITS, with SKIP_L1DFL_VMENTRY.
const NO_FLAWS: u64 = 0x4000_0000_0d10_e179;

#[derive(Clone, Copy)]
enum Writes {
    /// Raise #GP.
    Refused,
    Ignored,
    /// Are kept, unless they set other bits than these.
    Kept(u64),
    /// Are kept if they also name a memory type in each of this many low bytes.
    Typed(u64, usize),
}

struct Register {
    index: u32,
    value: u64,
    writes: Writes,
}

pub struct PlainMsrs(Vec<Register>);

impl PlainMsrs {
    pub fn new(cpuid: &Cpuid) -> Self {
        let mut registers = Vec::new();
        let mut add = |index, value, writes| {
            registers.push(Register {
                index,
                value,
                writes,
            })
        };
        let page_number = (1 << cpuid.physical_address_bits()) - 0x1000;
        add(MTRR_CAP, MTRR_FEATURES, Writes::Refused);
        add(msr::MTRR_DEF_TYPE, 0, Writes::Typed(0xcff, 1));
        for base in MTRR_VARIABLE.step_by(2) {
            add(base, 0, Writes::Typed(page_number | 0xff, 1));
            add(base + 1, 0, Writes::Kept(page_number | 0x800));
        }
        MTRR_FIXED
            .into_iter()
            .flatten()
            .for_each(|index| add(index, 0, Writes::Typed(u64::MAX, 8)));
        // No bank of machine-check registers, since no check is ever raised.
        add(MCG_CAP, 0, Writes::Refused);
        add(MCG_STATUS, 0, Writes::Kept(7));
        add(
            msr::MISC_ENABLE,
            FAST_STRINGS | NO_BTS_OR_PEBS,
            Writes::Kept(u64::MAX),
        );
        if cpuid.has(Feature::ArchCapabilities) {
            add(ARCH_CAPABILITIES, NO_FLAWS, Writes::Refused);
        }
        if cpuid.vendor() == Vendor::Amd {
            add(MICROCODE_REVISION, 1, Writes::Ignored);
            add(AMD_HWCR, TSC_AT_P0, Writes::Kept(u64::MAX));
            add(AMD_DE_CFG, LFENCE_SERIALIZES, Writes::Kept(u64::MAX));
            let absent = AMD_PERFORMANCE.chain(AMD_TSEG).chain([
                AMD_SYSCFG,
                AMD_NB_CFG,
                AMD_INTERRUPT_PENDING,
            ]);
            absent.for_each(|index| add(index, 0, Writes::Ignored));
        } else {
            add(MICROCODE_REVISION, 1 << 32, Writes::Ignored);
            add(PLATFORM_ID, 0, Writes::Refused);
            add(PLATFORM_INFO, 0, Writes::Refused);
            add(FEATURE_CONTROL, LOCKED, Writes::Refused);
            add(MISC_FEATURES_ENABLES, 0, Writes::Kept(0));
        }
        Self(registers)
    }

    pub fn read(&self, index: u32) -> Option<u64> {
        self.0
            .iter()
            .find(|register| register.index == index)
            .map(|register| register.value)
    }

    /// The guest's write. Returns false if it raises #GP.
    pub fn write(&mut self, index: u32, value: u64) -> bool {
        let is_type = |byte: &u8| matches!(byte, 0 | 1 | 4..=6);
        match self
            .0
            .iter()
            .find(|register| register.index == index)
            .map(|register| register.writes)
        {
            None | Some(Writes::Refused) => false,
            Some(Writes::Ignored) => true,
            Some(Writes::Kept(bits)) => value & !bits == 0 && self.force(index, value),
            Some(Writes::Typed(bits, types)) => {
                value & !bits == 0
                    && value.to_le_bytes()[..types].iter().all(is_type)
                    && self.force(index, value)
            }
        }
    }

    /// The monitor's write, which any register takes. Returns whether there is one.
    pub fn force(&mut self, index: u32, value: u64) -> bool {
        self.0
            .iter_mut()
            .find(|register| register.index == index)
            .map(|register| register.value = value)
            .is_some()
    }

    /// The registers that the guest can change.
    pub fn changeable(&self) -> impl Iterator<Item = u32> {
        self.0
            .iter()
            .filter(|register| matches!(register.writes, Writes::Kept(_) | Writes::Typed(..)))
            .map(|register| register.index)
    }
}
