//! The processors of Firecracker's static CPU templates, which are named after EC2's instances.

use super::Feature::{self, *};
use super::model::LEVEL_2;
use super::numbers::*;
use super::{Cpuid, Vendor};

const IVY_BRIDGE_SIGNATURE: u32 = 0x0003_06e4;
const HASWELL_SIGNATURE: u32 = 0x0003_06f2;
/// The XSAVE components of x87, SSE and AVX.
const COMPONENTS: u32 = 0b111;

/// What programs find on an Ivy Bridge beyond x86-64-v2.
const IVY_BRIDGE: &[Feature] = &[Aes, Avx, F16c, Fsgsbase, Pclmulqdq, Rdrand, Xsave];
/// What they find on a Haswell beyond that.
const HASWELL: &[Feature] = &[Avx2, Bmi1, Bmi2, Fma, Lzcnt, Movbe];
/// What no preset shows.
const LATER: &[Feature] = &[
    Adx,
    Avx512Bf16,
    Avx512Bitalg,
    Avx512Bw,
    Avx512Cd,
    Avx512Dq,
    Avx512F,
    Avx512Fp16,
    Avx512Ifma,
    Avx512Vbmi,
    Avx512Vbmi2,
    Avx512Vl,
    Avx512Vnni,
    Avx512Vp2intersect,
    Avx512Vpopcntdq,
    AvxVnni,
    Clflushopt,
    Clwb,
    Fsrc,
    Fsrm,
    Fsrs,
    Fzrm,
    Gfni,
    MisalignedSse,
    Page1Gb,
    Prefetchw,
    Rdpid,
    Rdseed,
    SelfSnoop,
    Sha,
    Umip,
    Vaes,
    Vpclmulqdq,
    Xgetbv1,
    Xsavec,
    Xsaves,
];

/// In IA32_ARCH_CAPABILITIES: that returns may be predicted as indirect branches are.
const RSBA_AND_RRSBA: u64 = 1 << 2 | 1 << 19;
/// What Skylake and Cascade Lake both have of that register.
const SKYLAKE_CAPABILITIES: u64 = 0x0c0a_0c4c;
/// What Cascade Lake and Ice Lake may have of it, without the flags of further registers.
const CASCADE_LAKE_CAPABILITIES: u64 = 0x1d0a_e1ff;

/// An older processor, which is made by hiding features of the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    /// An Ivy Bridge.
    C3,
    /// A Haswell.
    T2,
    /// A Haswell that claims to be no safer than a Skylake.
    T2S,
    /// A Haswell that claims to be no safer than a Cascade Lake or an Ice Lake.
    T2CL,
    /// A Haswell's instructions on an AMD host.
    T2A,
}

impl Preset {
    /// Every preset.
    pub const ALL: [Self; 5] = [Self::C3, Self::T2, Self::T2S, Self::T2CL, Self::T2A];

    /// Firecracker's name for it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::C3 => "C3",
            Self::T2 => "T2",
            Self::T2S => "T2S",
            Self::T2CL => "T2CL",
            Self::T2A => "T2A",
        }
    }

    /// The maker of the hosts that it is meant for.
    pub fn vendor(self) -> Vendor {
        match self {
            Self::T2A => Vendor::Amd,
            Self::C3 | Self::T2 | Self::T2S | Self::T2CL => Vendor::Intel,
        }
    }

    /// The instructions that it promises to programs.
    pub fn features(self) -> Vec<Feature> {
        let mut features = [LEVEL_2, IVY_BRIDGE].concat();
        if self != Self::C3 {
            features.extend(HASWELL);
        }
        features
    }

    /// What is left of an engine's offer.
    pub fn mask(self, supported: &Cpuid) -> Cpuid {
        let mut hidden = LATER.to_vec();
        let mut signature = HASWELL_SIGNATURE;
        if self == Self::C3 {
            hidden.extend(HASWELL);
            hidden.push(Invpcid);
            signature = IVY_BRIDGE_SIGNATURE;
        }
        let mut table = supported.clone();
        for feature in hidden {
            table.set_feature(feature, false);
        }
        table.edit(FEATURES, 0, |row| row[EAX] = signature);
        table.edit(XSAVE_LEAF, 0, |row| {
            row[EAX] &= COMPONENTS;
            row[EDX] = 0;
        });
        table
    }

    /// What is left of the engine's IA32_ARCH_CAPABILITIES. It never claims that a flaw is absent
    /// unless the engine does.
    pub fn arch_capabilities(self, offered: u64) -> u64 {
        match self {
            Self::T2S => offered & SKYLAKE_CAPABILITIES | RSBA_AND_RRSBA,
            Self::T2CL => offered & CASCADE_LAKE_CAPABILITIES,
            Self::C3 | Self::T2 | Self::T2A => offered,
        }
    }
}
