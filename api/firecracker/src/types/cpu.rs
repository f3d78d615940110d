//! Custom CPU templates.

use std::fmt;
use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::{Deserialize, Deserializer, de};

use super::ParseError;

objects! {
    /// Changes to the processor that the guest sees, made after those of `--cpu`.
    #[derive(Default)]
    #[serde(default)]
    pub struct CpuTemplate {
        /// Numbers of KVM capabilities that the host must have. One after `!` is not required.
        pub kvm_capabilities: Vec<KvmCapability>,
        /// Changes to CPUID.
        pub cpuid_modifiers: Vec<CpuidLeafModifier>,
        /// Changes to the initial values of model-specific registers.
        pub msr_modifiers: Vec<MsrModifier>,
    }

    /// Changes to one leaf, which must exist.
    pub struct CpuidLeafModifier {
        /// The value of EAX, in decimal or after `0x` or `0b`.
        pub leaf: Number,
        /// The value of ECX, likewise.
        pub subleaf: Number,
        /// KVM's flags for the leaf: 1 if ECX selects among subleaves, and otherwise 0.
        pub flags: u32,
        /// The changes, in order.
        pub modifiers: Vec<CpuidRegisterModifier>,
    }

    /// A change to one register of a leaf.
    pub struct CpuidRegisterModifier {
        /// The register.
        pub register: CpuidRegister,
        /// `0b` and up to 32 of `0`, `1`, and `x` for a bit to keep. Underscores are skipped.
        pub bitmap: Bitmap<32>,
    }

    /// A change to a model-specific register.
    pub struct MsrModifier {
        /// Its number, in decimal or after `0x` or `0b`.
        pub addr: Number,
        /// `0b` and up to 64 of `0`, `1`, and `x` for a bit to keep. Underscores are skipped.
        pub bitmap: Bitmap<64>,
    }
}

choices! {
    /// A register that CPUID writes.
    #[serde(rename_all = "lowercase")]
    pub enum CpuidRegister { Eax, Ebx, Ecx, Edx }
}

/// A template, or in a config file the path of one.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged)]
pub enum CpuConfig {
    /// A file that holds the template.
    Path(String),
    /// The template itself.
    Template(CpuTemplate),
}

// The derived reader of an untagged enum would hide which key is wrong.
impl<'de> Deserialize<'de> for CpuConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = CpuConfig;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a CPU template or the path of one")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<CpuConfig, E> {
                Ok(CpuConfig::Path(path.into()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<CpuConfig, A::Error> {
                CpuTemplate::deserialize(MapAccessDeserializer::new(map)).map(CpuConfig::Template)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// A 32-bit number in a string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number(pub u32);

impl FromStr for Number {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (digits, radix) = match text.split_at_checked(2) {
            Some(("0x", digits)) => (digits, 16),
            Some(("0b", digits)) => (digits, 2),
            _ => (text, 10),
        };
        let number = u32::from_str_radix(digits, radix);
        number.map(Self).map_err(|source| ParseError::Number {
            text: text.into(),
            source,
        })
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// New values for some bits of a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bitmap<const BITS: u32> {
    /// The bits that change.
    pub mask: u64,
    /// Their values.
    pub value: u64,
}

impl<const BITS: u32> FromStr for Bitmap<BITS> {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut bitmap = Self { mask: 0, value: 0 };
        let digits = text
            .strip_prefix("0b")
            .unwrap_or(text)
            .chars()
            .rev()
            .filter(|&digit| digit != '_');
        for (bit, digit) in (0..).zip(digits) {
            if bit >= BITS || !"01x".contains(digit) {
                return Err(ParseError::Bitmap {
                    text: text.into(),
                    bits: BITS,
                });
            }
            bitmap.mask |= u64::from(digit != 'x') << bit;
            bitmap.value |= u64::from(digit == '1') << bit;
        }
        Ok(bitmap)
    }
}

impl<const BITS: u32> fmt::Display for Bitmap<BITS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("0b")?;
        for bit in (0..BITS).rev() {
            let changes = (self.mask >> bit) & 1 != 0;
            if changes {
                write!(f, "{}", (self.value >> bit) & 1)?;
            } else {
                f.write_str("x")?;
            }
        }
        Ok(())
    }
}

/// A capability of KVM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvmCapability {
    /// Its number.
    pub number: u32,
    /// Whether the host must have it.
    pub required: bool,
}

impl FromStr for KvmCapability {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let number = text.strip_prefix('!').unwrap_or(text).parse();
        let number = number.map_err(|source| ParseError::Capability {
            text: text.into(),
            source,
        })?;
        Ok(Self {
            number,
            required: !text.starts_with('!'),
        })
    }
}

impl fmt::Display for KvmCapability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.required { "" } else { "!" }, self.number)
    }
}

textual!(Number, Bitmap<32>, Bitmap<64>, KvmCapability);
