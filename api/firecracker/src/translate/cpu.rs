//! CPU templates.

use vmm_machine::spec::{self, BitChange, Capability, CpuidChange, MsrChange, RegisterChange};

use crate::types::{
    Bitmap, CpuTemplate, CpuidLeafModifier, CpuidRegister, CpuidRegisterModifier, KvmCapability,
    MsrModifier, Number,
};

impl<const BITS: u32> From<Bitmap<BITS>> for BitChange {
    fn from(Bitmap { mask, value }: Bitmap<BITS>) -> Self {
        Self { mask, value }
    }
}

impl<const BITS: u32> From<BitChange> for Bitmap<BITS> {
    fn from(BitChange { mask, value }: BitChange) -> Self {
        Self { mask, value }
    }
}

impl From<&CpuTemplate> for spec::CpuTemplate {
    fn from(template: &CpuTemplate) -> Self {
        let capability = |&KvmCapability { number, required }| Capability { number, required };
        let msr = |modifier: &MsrModifier| MsrChange {
            index: modifier.addr.0,
            bits: modifier.bitmap.into(),
        };
        Self {
            capabilities: template.kvm_capabilities.iter().map(capability).collect(),
            cpuid: template.cpuid_modifiers.iter().map(Into::into).collect(),
            msrs: template.msr_modifiers.iter().map(msr).collect(),
        }
    }
}

impl From<&spec::CpuTemplate> for CpuTemplate {
    fn from(template: &spec::CpuTemplate) -> Self {
        let capability = |&Capability { number, required }| KvmCapability { number, required };
        let msr = |change: &MsrChange| MsrModifier {
            addr: Number(change.index),
            bitmap: change.bits.into(),
        };
        Self {
            kvm_capabilities: template.capabilities.iter().map(capability).collect(),
            cpuid_modifiers: template.cpuid.iter().map(Into::into).collect(),
            msr_modifiers: template.msrs.iter().map(msr).collect(),
        }
    }
}

impl From<&CpuidLeafModifier> for CpuidChange {
    fn from(leaf: &CpuidLeafModifier) -> Self {
        let change = |modifier: &CpuidRegisterModifier| RegisterChange {
            register: match modifier.register {
                CpuidRegister::Eax => spec::CpuidRegister::Eax,
                CpuidRegister::Ebx => spec::CpuidRegister::Ebx,
                CpuidRegister::Ecx => spec::CpuidRegister::Ecx,
                CpuidRegister::Edx => spec::CpuidRegister::Edx,
            },
            bits: modifier.bitmap.into(),
        };
        Self {
            leaf: leaf.leaf.0,
            subleaf: leaf.subleaf.0,
            flags: leaf.flags,
            registers: leaf.modifiers.iter().map(change).collect(),
        }
    }
}

impl From<&CpuidChange> for CpuidLeafModifier {
    fn from(leaf: &CpuidChange) -> Self {
        let modifier = |change: &RegisterChange| CpuidRegisterModifier {
            register: match change.register {
                spec::CpuidRegister::Eax => CpuidRegister::Eax,
                spec::CpuidRegister::Ebx => CpuidRegister::Ebx,
                spec::CpuidRegister::Ecx => CpuidRegister::Ecx,
                spec::CpuidRegister::Edx => CpuidRegister::Edx,
            },
            bitmap: change.bits.into(),
        };
        Self {
            leaf: Number(leaf.leaf),
            subleaf: Number(leaf.subleaf),
            flags: leaf.flags,
            modifiers: leaf.registers.iter().map(modifier).collect(),
        }
    }
}
