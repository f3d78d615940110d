//! RDMSR and WRMSR, and the model-specific registers that belong to the processor's core.

use vmm_x86::cpuid::Feature;
use vmm_x86::msr;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::gpr::RCX;
use vmm_x86::registers::{cr0, efer};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

impl Cpu {
    /// The part of the state that holds an MSR.
    fn own_msr(&mut self, index: u32) -> Option<&mut u64> {
        let has_aux = self.cpuid.has(Feature::Rdtscp) || self.cpuid.has(Feature::Rdpid);
        let state = &mut self.state;
        Some(match index {
            msr::EFER => &mut state.efer,
            msr::FS_BASE => &mut state[SegReg::Fs].base,
            msr::GS_BASE => &mut state[SegReg::Gs].base,
            msr::KERNEL_GS_BASE => &mut state.msrs.kernel_gs_base,
            msr::SYSENTER_CS => &mut state.msrs.sysenter_cs,
            msr::SYSENTER_ESP => &mut state.msrs.sysenter_esp,
            msr::SYSENTER_EIP => &mut state.msrs.sysenter_eip,
            msr::STAR => &mut state.msrs.star,
            msr::LSTAR => &mut state.msrs.lstar,
            msr::CSTAR => &mut state.msrs.cstar,
            msr::FMASK => &mut state.msrs.fmask,
            msr::PAT => &mut state.msrs.pat,
            msr::TSC_AUX if has_aux => &mut state.msrs.tsc_aux,
            _ => return None,
        })
    }

    /// What one of those MSRs holds after a write of `value`, unless that is refused.
    fn accepted_value(&self, index: u32, value: u64) -> Option<u64> {
        match index {
            msr::EFER => self.accepted_efer(value),
            msr::PAT => {
                let is_memory_type = |byte: &u8| matches!(byte, 0 | 1 | 4..=7);
                let valid = value.to_le_bytes().iter().all(is_memory_type);
                valid.then_some(value)
            }
            msr::TSC_AUX | msr::FMASK if self.is_amd() => Some(value & 0xffff_ffff),
            msr::TSC_AUX | msr::FMASK => (value >> 32 == 0).then_some(value),
            msr::SYSENTER_CS => Some(value & 0xffff_ffff),
            msr::STAR => Some(value),
            _ => is_canonical(value).then_some(value),
        }
    }

    /// A write leaves LMA as it is.
    fn accepted_efer(&self, value: u64) -> Option<u64> {
        const FEATURES: [(u64, Feature); 3] = [
            (efer::SCE, Feature::Syscall),
            (efer::LME, Feature::LongMode),
            (efer::NXE, Feature::Nx),
        ];
        let mut offered = 0;
        for (bit, feature) in FEATURES {
            if self.cpuid.has(feature) {
                offered |= bit;
            }
        }
        let sets_reserved = value & !(offered | efer::LMA) != 0;
        let switches_mode = (value ^ self.state.efer) & efer::LME != 0;
        let paging = self.state.cr0 & cr0::PG != 0;
        if sets_reserved || (switches_mode && paging) {
            return None;
        }
        Some(value & offered | self.state.efer & efer::LMA)
    }

    /// Reads an MSR as RDMSR does. `None` stands for #GP.
    pub fn read_msr(&mut self, index: u32) -> Option<u64> {
        match self.own_msr(index) {
            Some(value) => Some(*value),
            None => self.platform.read_msr(index),
        }
    }

    /// Writes an MSR as WRMSR does. `false` stands for #GP.
    pub fn write_msr(&mut self, index: u32, value: u64) -> bool {
        let accepted = self.accepted_value(index, value);
        let efer_before = self.state.efer;
        let Some(place) = self.own_msr(index) else {
            // The local APIC may answer with an interrupt.
            self.leave_block = true;
            return self.platform.write_msr(index, value);
        };
        let Some(accepted) = accepted else {
            return false;
        };
        *place = accepted;
        if (self.state.efer ^ efer_before) & efer::NXE != 0 {
            self.forget_memory();
        }
        true
    }
}

pub(crate) fn rdmsr(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    let value = cpu.read_msr(cpu.state.gpr[RCX] as u32).ok_or(Fault::GP0)?;
    cpu.set_edx_eax(value);
    Ok(())
}

pub(crate) fn wrmsr(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    if cpu.write_msr(cpu.state.gpr[RCX] as u32, cpu.edx_eax()) {
        Ok(())
    } else {
        Err(Fault::GP0)
    }
}
