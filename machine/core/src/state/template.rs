//! A CPU template as a state file holds it. These types are frozen, as those of `format.rs` are.

use serde::{Deserialize, Serialize};

use crate::spec;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CpuTemplate {
    kvm_capabilities: Vec<Capability>,
    cpuid_modifiers: Vec<LeafModifier>,
    msr_modifiers: Vec<MsrModifier>,
}

#[derive(Serialize, Deserialize)]
struct LeafModifier {
    leaf: Number,
    subleaf: Number,
    flags: u32,
    modifiers: Vec<RegisterModifier>,
}

#[derive(Serialize, Deserialize)]
struct RegisterModifier {
    register: Register,
    bitmap: Bitmap<32>,
}

#[derive(Serialize, Deserialize)]
struct MsrModifier {
    addr: Number,
    bitmap: Bitmap<64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Register {
    Eax,
    Ebx,
    Ecx,
    Edx,
}

#[derive(Debug, thiserror::Error)]
#[error("the CPU template has a number or a bitmap that cannot be read")]
struct Unreadable;

/// `0x` and hexadecimal digits.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Number(u32);

impl TryFrom<String> for Number {
    type Error = Unreadable;

    fn try_from(text: String) -> Result<Self, Unreadable> {
        let digits = text.strip_prefix("0x").ok_or(Unreadable)?;
        let number = u32::from_str_radix(digits, 16).map_err(|_| Unreadable)?;
        Ok(Self(number))
    }
}

impl From<Number> for String {
    fn from(number: Number) -> Self {
        format!("{:#x}", number.0)
    }
}

/// A decimal number, after `!` if it is not required.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Capability(spec::Capability);

impl TryFrom<String> for Capability {
    type Error = Unreadable;

    fn try_from(text: String) -> Result<Self, Unreadable> {
        let digits = text.strip_prefix('!').unwrap_or(&text);
        Ok(Self(spec::Capability {
            number: digits.parse().map_err(|_| Unreadable)?,
            required: !text.starts_with('!'),
        }))
    }
}

impl From<Capability> for String {
    fn from(Capability(capability): Capability) -> Self {
        let prefix = if capability.required { "" } else { "!" };
        format!("{prefix}{}", capability.number)
    }
}

/// `0b`, and for each bit `0`, `1`, or `x` if it is kept.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Bitmap<const BITS: usize>(spec::BitChange);

impl<const BITS: usize> TryFrom<String> for Bitmap<BITS> {
    type Error = Unreadable;

    fn try_from(text: String) -> Result<Self, Unreadable> {
        let digits = text.strip_prefix("0b").ok_or(Unreadable)?;
        if digits.len() != BITS || !digits.chars().all(|digit| "01x".contains(digit)) {
            return Err(Unreadable);
        }
        let mut bits = spec::BitChange::default();
        for digit in digits.chars() {
            bits.mask = bits.mask << 1 | u64::from(digit != 'x');
            bits.value = bits.value << 1 | u64::from(digit == '1');
        }
        Ok(Self(bits))
    }
}

impl<const BITS: usize> From<Bitmap<BITS>> for String {
    fn from(Bitmap(bits): Bitmap<BITS>) -> Self {
        let digit = |bit: usize| match (bits.mask >> bit & 1, bits.value >> bit & 1) {
            (0, _) => 'x',
            (_, 0) => '0',
            _ => '1',
        };
        let digits: String = (0..BITS).rev().map(digit).collect();
        format!("0b{digits}")
    }
}

impl CpuTemplate {
    /// No template is saved as one that changes nothing.
    pub fn freeze(template: Option<&spec::CpuTemplate>) -> Self {
        let Some(template) = template else {
            return Self::default();
        };
        let msr_modifier = |change: &spec::MsrChange| MsrModifier {
            addr: Number(change.index),
            bitmap: Bitmap(change.bits),
        };
        let capabilities = template.capabilities.iter().copied();
        Self {
            kvm_capabilities: capabilities.map(Capability).collect(),
            cpuid_modifiers: template.cpuid.iter().map(LeafModifier::freeze).collect(),
            msr_modifiers: template.msrs.iter().map(msr_modifier).collect(),
        }
    }

    pub fn thaw(&self) -> Option<spec::CpuTemplate> {
        let msr_change = |modifier: &MsrModifier| spec::MsrChange {
            index: modifier.addr.0,
            bits: modifier.bitmap.0,
        };
        let template = spec::CpuTemplate {
            capabilities: self.kvm_capabilities.iter().map(|saved| saved.0).collect(),
            cpuid: self
                .cpuid_modifiers
                .iter()
                .map(LeafModifier::thaw)
                .collect(),
            msrs: self.msr_modifiers.iter().map(msr_change).collect(),
        };
        (template != spec::CpuTemplate::default()).then_some(template)
    }
}

impl LeafModifier {
    fn freeze(change: &spec::CpuidChange) -> Self {
        let modifier = |change: &spec::RegisterChange| RegisterModifier {
            register: match change.register {
                spec::CpuidRegister::Eax => Register::Eax,
                spec::CpuidRegister::Ebx => Register::Ebx,
                spec::CpuidRegister::Ecx => Register::Ecx,
                spec::CpuidRegister::Edx => Register::Edx,
            },
            bitmap: Bitmap(change.bits),
        };
        Self {
            leaf: Number(change.leaf),
            subleaf: Number(change.subleaf),
            flags: change.flags,
            modifiers: change.registers.iter().map(modifier).collect(),
        }
    }

    fn thaw(&self) -> spec::CpuidChange {
        let change = |modifier: &RegisterModifier| spec::RegisterChange {
            register: match modifier.register {
                Register::Eax => spec::CpuidRegister::Eax,
                Register::Ebx => spec::CpuidRegister::Ebx,
                Register::Ecx => spec::CpuidRegister::Ecx,
                Register::Edx => spec::CpuidRegister::Edx,
            },
            bits: modifier.bitmap.0,
        };
        spec::CpuidChange {
            leaf: self.leaf.0,
            subleaf: self.subleaf.0,
            flags: self.flags,
            registers: self.modifiers.iter().map(change).collect(),
        }
    }
}
