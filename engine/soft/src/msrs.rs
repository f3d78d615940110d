//! The model-specific registers that only hold a value: nothing in the machine depends on them.

use vmm_engine::MsrRefused;
use vmm_x86::cpuid::{Cpuid, Feature, Vendor};
use vmm_x86::msr;
use vmm_x86::paging::PAGE_SIZE;

use crate::banks::{self, Banks};

/// The low byte of an MTRR.
const MEMORY_TYPE: u64 = 0xff;
const FIXED_MTRRS_ENABLED: u64 = 1 << 10;
/// In IA32_MTRR_DEF_TYPE for all ranges, and in a mask for its own.
const MTRR_ENABLED: u64 = 1 << 11;
/// RIPV, EIPV and MCIP.
const MCG_STATUS_FLAGS: u64 = 7;
/// Eight variable ranges, the fixed ones, and write combining.
const MTRR_FEATURES: u64 = 0x508;
const FAST_STRINGS: u64 = 1 << 0;
const NO_BTS_OR_PEBS: u64 = 1 << 11 | 1 << 12;
const LOCKED: u64 = 1;
const TSC_AT_P0: u64 = 1 << 24;
const LFENCE_SERIALIZES: u64 = 1 << 1;
/// The `_NO` flags of the speculative flaws, none of which an emulated processor has: RDCL, SSB,
/// MDS, PSCHANGE_MC, TAA, SBDR_SSDP, FBSDP, PSDP, BHI, PBRSB, GDS, RFDS and ITS, with
/// SKIP_L1DFL_VMENTRY.
const NO_FLAWS: u64 = 0x4000_0000_0d10_e179;

#[derive(Clone, Copy)]
enum Writes {
    /// Raise #GP.
    Refused,
    Ignored,
    /// Are kept, unless they set other bits than these.
    Kept(u64),
    /// Are kept if they also name a memory type in each of this many low bytes.
    Typed {
        bits: u64,
        types: usize,
    },
}

struct Register {
    index: u32,
    value: u64,
    writes: Writes,
}

pub struct PlainMsrs {
    registers: Vec<Register>,
    banks: Banks,
}

impl PlainMsrs {
    pub fn new(cpuid: &Cpuid) -> Self {
        let mut msrs = Self {
            registers: Vec::new(),
            banks: Banks::new(),
        };
        msrs.add_mtrrs(cpuid);
        msrs.add(msr::MCG_CAP, banks::COUNT as u64, Writes::Refused);
        msrs.add(msr::MCG_STATUS, 0, Writes::Kept(MCG_STATUS_FLAGS));
        msrs.add(
            msr::MISC_ENABLE,
            FAST_STRINGS | NO_BTS_OR_PEBS,
            Writes::Kept(u64::MAX),
        );
        if cpuid.has(Feature::ArchCapabilities) {
            msrs.add(msr::ARCH_CAPABILITIES, NO_FLAWS, Writes::Refused);
        }
        if cpuid.vendor() == Vendor::Amd {
            msrs.add_amd();
        } else {
            msrs.add_intel();
        }
        msrs
    }

    fn add(&mut self, index: u32, value: u64, writes: Writes) {
        self.registers.push(Register {
            index,
            value,
            writes,
        });
    }

    fn add_mtrrs(&mut self, cpuid: &Cpuid) {
        let typed = |bits, types| Writes::Typed { bits, types };
        let page_number = (1 << cpuid.physical_address_bits()) - PAGE_SIZE;
        let default_type = MTRR_ENABLED | FIXED_MTRRS_ENABLED | MEMORY_TYPE;
        self.add(msr::MTRR_CAP, MTRR_FEATURES, Writes::Refused);
        self.add(msr::MTRR_DEF_TYPE, 0, typed(default_type, 1));
        for base in msr::MTRR_VARIABLE.step_by(2) {
            let mask = base + 1;
            self.add(base, 0, typed(page_number | MEMORY_TYPE, 1));
            self.add(mask, 0, Writes::Kept(page_number | MTRR_ENABLED));
        }
        for index in msr::MTRR_FIXED.into_iter().flatten() {
            self.add(index, 0, typed(u64::MAX, 8));
        }
    }

    fn add_amd(&mut self) {
        self.add(msr::BIOS_SIGN_ID, 1, Writes::Ignored);
        self.add(msr::AMD_HWCR, TSC_AT_P0, Writes::Kept(u64::MAX));
        self.add(msr::AMD_DE_CFG, LFENCE_SERIALIZES, Writes::Kept(u64::MAX));
        let others = [msr::AMD_SYSCFG, msr::AMD_NB_CFG, msr::AMD_INTERRUPT_PENDING];
        for index in msr::AMD_PERFORMANCE.chain(msr::AMD_TSEG).chain(others) {
            self.add(index, 0, Writes::Ignored);
        }
    }

    fn add_intel(&mut self) {
        self.add(msr::BIOS_SIGN_ID, 1 << 32, Writes::Ignored);
        self.add(msr::PLATFORM_ID, 0, Writes::Refused);
        self.add(msr::PLATFORM_INFO, 0, Writes::Refused);
        self.add(msr::FEATURE_CONTROL, LOCKED, Writes::Refused);
        self.add(msr::MISC_FEATURES_ENABLES, 0, Writes::Kept(0));
    }

    pub fn read(&self, index: u32) -> Option<u64> {
        if Banks::has(index) {
            return self.banks.read(index);
        }
        let register = self
            .registers
            .iter()
            .find(|register| register.index == index)?;
        Some(register.value)
    }

    fn find_mut(&mut self, index: u32) -> Result<&mut Register, MsrRefused> {
        self.registers
            .iter_mut()
            .find(|register| register.index == index)
            .ok_or(MsrRefused)
    }

    /// The guest's write. A refusal raises #GP.
    pub fn write(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        if Banks::has(index) {
            return self.banks.write(index, value);
        }
        let is_type = |byte: &u8| matches!(byte, 0 | 1 | 4..=6);
        let register = self.find_mut(index)?;
        let is_valid = match register.writes {
            Writes::Refused => false,
            Writes::Ignored => return Ok(()),
            Writes::Kept(bits) => value & !bits == 0,
            Writes::Typed { bits, types } => {
                value & !bits == 0 && value.to_le_bytes()[..types].iter().all(is_type)
            }
        };
        if !is_valid {
            return Err(MsrRefused);
        }
        register.value = value;
        Ok(())
    }

    /// The monitor's write, which any register that exists takes.
    pub fn force(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        self.find_mut(index)?.value = value;
        Ok(())
    }

    /// The registers that the guest can change.
    pub fn changeable(&self) -> impl Iterator<Item = u32> {
        self.registers
            .iter()
            .filter(|register| matches!(register.writes, Writes::Kept(_) | Writes::Typed { .. }))
            .map(|register| register.index)
    }
}
