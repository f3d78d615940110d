//! The processors that `--cpu` names.

use std::fmt;
use std::str::FromStr;

use super::Feature::{self, *};
use super::processor::Processor;
use super::topology::Topology;
use super::{Cpuid, Vendor};

/// What x86-64-v2 asks for, with the system features that every KVM has.
pub(super) const LEVEL_2: &[Feature] = &[
    Fpu, De, Pse, Tsc, Msr, Pae, Mce, Cx8, Apic, Sep, Mtrr, Pge, Mca, Cmov, Pat, Pse36, Clflush,
    Mmx, Fxsr, Sse, Sse2, Sse3, Ssse3, Cx16, Sse41, Sse42, Popcnt, Syscall, Nx, LongMode, LahfLm,
];
/// What x86-64-v3 adds.
const LEVEL_3: &[Feature] = &[Avx, Avx2, Bmi1, Bmi2, F16c, Fma, Lzcnt, Movbe, Xsave];
/// What the emulator provides on any host.
const EMULATED: &[Feature] = &[
    Vme,
    Pcid,
    Invpcid,
    Page1Gb,
    Smep,
    Smap,
    Umip,
    Fsgsbase,
    Erms,
    Fsrm,
    Rdtscp,
    Rdpid,
    Clflushopt,
    Clwb,
    Prefetchw,
    InvariantTsc,
    Xsaveopt,
    Xsavec,
];
/// What the emulator runs on the host's own units, or the translator emits as it is.
const EMULATED_ON_HOST: &[Feature] = &[Aes, Pclmulqdq, Sha, Adx, Rdrand, Rdseed];
/// An emulated guest's branches and stores are not the host's, so its mitigations would cost time
/// and guard nothing.
const EMULATED_INTEL: &[Feature] = &[ArchCapabilities];
const EMULATED_AMD: &[Feature] = &[
    Cr8Legacy,
    XsaveErrorPointers,
    LfenceSerializes,
    SsbNo,
    BtcNo,
    SrsoNo,
    TsaSqNo,
    TsaL1No,
];

/// The narrowest physical addresses among processors of x86-64-v3.
const LEVEL_ADDRESS_BITS: u32 = 39;
const EMULATED_ADDRESS_BITS: u32 = 46;

/// The processor that the guest sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CpuModel {
    /// All that the engine can offer on this host.
    #[default]
    Host,
    /// The psABI's second level, the same on both engines.
    V2,
    /// The psABI's third level, the same on both engines.
    V3,
}

impl CpuModel {
    /// Every model.
    pub const ALL: [Self; 3] = [Self::Host, Self::V2, Self::V3];

    /// The model's name on the command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Host => "host",
            Self::V2 => "x86-64-v2",
            Self::V3 => "x86-64-v3",
        }
    }
}

impl fmt::Display for CpuModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// No [`CpuModel`] has this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no CPU model {0:?}; choose host, x86-64-v2 or x86-64-v3")]
pub struct UnknownModel(String);

impl FromStr for CpuModel {
    type Err = UnknownModel;

    fn from_str(name: &str) -> Result<Self, UnknownModel> {
        let model = Self::ALL.into_iter().find(|model| model.name() == name);
        model.ok_or_else(|| UnknownModel(name.into()))
    }
}

/// The engine cannot provide a named level on this host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MissingFeatures {
    model: CpuModel,
    missing: Vec<Feature>,
}

impl fmt::Display for MissingFeatures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self
            .missing
            .iter()
            .map(|feature| format!("{feature:?}").to_uppercase())
            .collect();
        write!(
            f,
            "--cpu {} needs {}, which this host lacks; use --cpu host",
            self.model,
            names.join(", ")
        )
    }
}

impl std::error::Error for MissingFeatures {}

impl Cpuid {
    /// The software engine's whole offer on this host, as the table of a machine with one vCPU.
    pub fn emulated(vendor: Vendor) -> Self {
        let on_host = LEVEL_3
            .iter()
            .chain(EMULATED_ON_HOST)
            .filter(|&&feature| Self::host().has(feature));
        let of_vendor = if vendor == Vendor::Amd {
            EMULATED_AMD
        } else {
            EMULATED_INTEL
        };
        let features = LEVEL_2
            .iter()
            .chain(EMULATED)
            .chain(of_vendor)
            .chain(on_host)
            .copied()
            .collect();
        let processor =
            Processor::generic(vendor, "vmm software CPU", EMULATED_ADDRESS_BITS, features);
        processor.table(Topology {
            index: 0,
            count: 1,
            thread_bits: 0,
        })
    }

    /// The table of vCPU `index` among `count`, on an engine that supports `self`. Its APIC ID is
    /// `index`.
    pub fn for_vcpu(&self, model: CpuModel, index: u8, count: u8) -> Result<Self, MissingFeatures> {
        self.for_thread(model, index, count, false)
    }

    /// Like [`for_vcpu`](Self::for_vcpu). With `smt`, each two vCPUs are the threads of one core.
    pub fn for_thread(
        &self,
        model: CpuModel,
        index: u8,
        count: u8,
        smt: bool,
    ) -> Result<Self, MissingFeatures> {
        let processor = match model {
            CpuModel::Host => Processor::inheriting(self),
            CpuModel::V2 => self.level(model, LEVEL_2.to_vec())?,
            CpuModel::V3 => self.level(model, [LEVEL_2, LEVEL_3].concat())?,
        };
        Ok(processor.table(Topology {
            index: index.into(),
            count: count.max(1).into(),
            thread_bits: (smt && count > 1).into(),
        }))
    }

    /// The processor of a named level, if `self` has all its features.
    fn level(&self, model: CpuModel, features: Vec<Feature>) -> Result<Processor, MissingFeatures> {
        let mut missing = features.clone();
        missing.retain(|&feature| !self.has(feature));
        if !missing.is_empty() {
            return Err(MissingFeatures { model, missing });
        }
        let name = format!("vmm {model} CPU");
        Ok(Processor::generic(
            self.vendor,
            &name,
            LEVEL_ADDRESS_BITS,
            features,
        ))
    }
}
