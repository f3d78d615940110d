//! Control registers, and the instructions that flush the TLB (SDM vol. 3, 2.5 and 4.10.4).
//!
//! The TLB holds the entries of one PCID, the current one. Keeping fewer than the manual allows is
//! always right.

use vmm_x86::cpuid::Feature;
use vmm_x86::paging::{PAGE_OFFSET, is_canonical};
use vmm_x86::registers::gpr::{RAX, RCX, RDX};
use vmm_x86::registers::{cr0, cr4, efer, xcr0};
use vmm_x86::segment::system_type::{TSS16, TSS16_BUSY};
use vmm_x86::segment::{Attributes, SegReg};

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::tlb::Scope;

/// The bit of a value for CR3 that asks to keep the PCID's entries.
const KEEP_ENTRIES: u64 = 1 << 63;

/// The feature that each bit of CR4 needs.
const CR4_FEATURES: [(u64, Feature); 15] = [
    (cr4::VME | cr4::PVI, Feature::Vme),
    (cr4::TSD | cr4::PCE, Feature::Tsc),
    (cr4::DE, Feature::De),
    (cr4::PSE, Feature::Pse),
    (cr4::PAE, Feature::Pae),
    (cr4::MCE, Feature::Mce),
    (cr4::PGE, Feature::Pge),
    (cr4::OSFXSR, Feature::Fxsr),
    (cr4::OSXMMEXCPT, Feature::Sse),
    (cr4::UMIP, Feature::Umip),
    (cr4::FSGSBASE, Feature::Fsgsbase),
    (cr4::PCIDE, Feature::Pcid),
    (cr4::OSXSAVE, Feature::Xsave),
    (cr4::SMEP, Feature::Smep),
    (cr4::SMAP, Feature::Smap),
];

// The types of INVPCID.
const ONE_ADDRESS: u64 = 0;
const ONE_CONTEXT: u64 = 1;
const ALL_WITH_GLOBAL: u64 = 2;
const ALL_WITHOUT_GLOBAL: u64 = 3;

fn require(condition: bool) -> Result<(), Fault> {
    if condition { Ok(()) } else { Err(Fault::GP0) }
}

impl Cpu {
    /// Reloads the PDPTEs if these values select PAE paging.
    fn reload_pdptes(&mut self, new_cr0: u64, new_cr3: u64, new_cr4: u64) -> Result<(), Fault> {
        if new_cr0 & cr0::PG != 0 && new_cr4 & cr4::PAE != 0 && self.state.efer & efer::LME == 0 {
            self.state.pdptes = self.read_pdptes(new_cr3)?;
        }
        Ok(())
    }

    fn write_cr0(&mut self, value: u64) -> Result<(), Fault> {
        require(value >> 32 == 0)?;
        let value = value & cr0::DEFINED | cr0::ET;
        let changed = value ^ self.state.cr0;
        let paging = value & cr0::PG != 0;
        require(value & (cr0::NW | cr0::CD) != cr0::NW)?;
        if paging {
            require(value & cr0::PE != 0)?;
        } else {
            require(!self.is_long() && self.state.cr4 & cr4::PCIDE == 0)?;
        }
        let long = paging && self.state.efer & efer::LME != 0;
        if long && changed & cr0::PG != 0 {
            let narrow_tss =
                matches!(self.state.tr.attributes.kind(), TSS16 | TSS16_BUSY) && !self.is_amd();
            let long_code = self.state[SegReg::Cs].attributes.has(Attributes::LONG);
            require(self.state.cr4 & cr4::PAE != 0 && !long_code && !narrow_tss)?;
        }
        if changed & (cr0::PG | cr0::CD | cr0::NW) != 0 {
            self.reload_pdptes(value, self.state.cr3, self.state.cr4)?;
        }
        self.state.cr0 = value;
        if long {
            self.state.efer |= efer::LMA;
        } else {
            self.state.efer &= !efer::LMA;
        }
        if changed & (cr0::PG | cr0::WP | cr0::PE) != 0 {
            self.tlb.flush_all();
        }
        self.refresh();
        Ok(())
    }

    pub(super) fn write_cr3(&mut self, value: u64) -> Result<(), Fault> {
        let keep = value & KEEP_ENTRIES != 0 && self.state.cr4 & cr4::PCIDE != 0;
        let value = if keep { value & !KEEP_ENTRIES } else { value };
        require(value >> self.cpuid.physical_address_bits() == 0)?;
        self.reload_pdptes(self.state.cr0, value, self.state.cr4)?;
        if !keep || value != self.state.cr3 {
            self.tlb.flush(Scope::Local);
        }
        self.state.cr3 = value;
        self.leave_block = true;
        Ok(())
    }

    fn write_cr4(&mut self, value: u64) -> Result<(), Fault> {
        let offered: u64 = CR4_FEATURES
            .iter()
            .filter(|(_, needs)| self.cpuid.has(*needs))
            .map(|(bits, _)| bits)
            .sum();
        let changed = value ^ self.state.cr4;
        require(value & !offered == 0)?;
        if self.is_ia32e() {
            require(value & cr4::PAE != 0)?;
        }
        let enables_pcids = changed & value & cr4::PCIDE != 0;
        if enables_pcids {
            require(self.is_ia32e() && self.state.cr3 & PAGE_OFFSET == 0)?;
        }
        if changed & (cr4::PAE | cr4::PGE | cr4::PSE | cr4::SMEP) != 0 {
            self.reload_pdptes(self.state.cr0, self.state.cr3, value)?;
        }
        if changed & (cr4::PAE | cr4::PGE | cr4::PSE | cr4::SMEP | cr4::SMAP | cr4::PCIDE) != 0 {
            self.tlb.flush_all();
        }
        self.state.cr4 = value;
        self.refresh();
        Ok(())
    }

    fn check_control_register(&self, number: u8) -> Result<(), Fault> {
        let exists = match number {
            0 | 2 | 3 | 4 => true,
            8 => self.is_long() || self.is_amd(),
            _ => false,
        };
        if exists {
            self.require_ring0()
        } else {
            Err(Fault::UD)
        }
    }

    /// The value that WRMSR and XSETBV take from EDX:EAX.
    pub(super) fn edx_eax(&self) -> u64 {
        self.register(RDX, 4) << 32 | self.register(RAX, 4)
    }

    pub(super) fn set_edx_eax(&mut self, value: u64) {
        self.set_register(RAX, 4, value);
        self.set_register(RDX, 4, value >> 32);
    }

    fn require_osxsave(&self) -> Result<(), Fault> {
        if self.state.cr4 & cr4::OSXSAVE != 0 {
            Ok(())
        } else {
            Err(Fault::UD)
        }
    }
}

pub(crate) fn read(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.check_control_register(insn.operands[1])?;
    let value = match insn.operands[1] {
        0 => cpu.state.cr0,
        2 => cpu.state.cr2,
        3 => cpu.state.cr3,
        4 => cpu.state.cr4,
        _ => cpu.platform.cr8().into(),
    };
    cpu.set(insn, insn.size_of(0), value)
}

pub(crate) fn write(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.check_control_register(insn.operands[0])?;
    let value = cpu.get(insn, 1, insn.size_of(1))?;
    match insn.operands[0] {
        0 => cpu.write_cr0(value)?,
        2 => cpu.state.cr2 = value,
        3 => cpu.write_cr3(value)?,
        4 => cpu.write_cr4(value)?,
        _ => {
            require(value < 16)?;
            cpu.platform.set_cr8(value as u8);
            cpu.leave_block = true;
        }
    }
    Ok(())
}

pub(crate) fn clts(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    cpu.write_cr0(cpu.state.cr0 & !cr0::TS)
}

/// LMSW can set PE, but not clear it.
pub(crate) fn lmsw(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    const REPLACED: u64 = cr0::MP | cr0::EM | cr0::TS;
    let word = cpu.get(insn, 0, 2)?;
    cpu.write_cr0(cpu.state.cr0 & !REPLACED | word & (REPLACED | cr0::PE))
}

pub(crate) fn smsw(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.check_umip()?;
    cpu.store_word(insn, cpu.state.cr0)
}

pub(crate) fn invlpg(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    let linear = cpu.unchecked_linear(insn.segment, cpu.offset(insn));
    cpu.tlb.invalidate(linear);
    cpu.leave_block = true;
    Ok(())
}

pub(crate) fn invpcid(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    let kind = cpu.get(insn, 0, insn.size_of(0))?;
    let offset = cpu.offset(insn);
    require(kind <= ALL_WITHOUT_GLOBAL)?;
    let pcid = cpu.load(insn.segment, offset, 8)?;
    let address = cpu.load(insn.segment, offset.wrapping_add(8), 8)?;
    let pcids = cpu.state.cr4 & cr4::PCIDE != 0;
    require(pcid <= PAGE_OFFSET)?;
    if matches!(kind, ONE_ADDRESS | ONE_CONTEXT) {
        require(pcids || pcid == 0)?;
    }
    if kind == ONE_ADDRESS {
        require(is_canonical(address))?;
    }
    let current = if pcids {
        cpu.state.cr3 & PAGE_OFFSET
    } else {
        0
    };
    match kind {
        ONE_ADDRESS | ONE_CONTEXT if pcid != current => {}
        ONE_ADDRESS => cpu.tlb.invalidate(address),
        ALL_WITH_GLOBAL => cpu.tlb.flush_all(),
        _ => cpu.tlb.flush(Scope::Local),
    }
    cpu.leave_block = true;
    Ok(())
}

pub(crate) fn xgetbv(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_osxsave()?;
    // With ECX = 1 the answer is the components that may be in use, and it is always right to name
    // all of them.
    let last_index = u64::from(cpu.cpuid.has(Feature::Xgetbv1));
    require(cpu.register(RCX, 4) <= last_index)?;
    cpu.set_edx_eax(cpu.state.xcr0);
    Ok(())
}

pub(crate) fn xsetbv(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_osxsave()?;
    cpu.require_ring0()?;
    let value = cpu.edx_eax();
    let needs = |some, all| value & some == 0 || value & all == all;
    require(cpu.register(RCX, 4) == 0)?;
    require(value & !cpu.cpuid.xcr0_mask() == 0)?;
    require(value & xcr0::X87 != 0)?;
    require(needs(xcr0::AVX, xcr0::SSE))?;
    require(needs(xcr0::AVX512, xcr0::AVX512 | xcr0::AVX))?;
    cpu.state.xcr0 = value;
    cpu.leave_block = true;
    Ok(())
}
