//! The description of a machine's processors.

pub use vmm_x86::cpuid::{CpuModel, Preset};

/// A machine's vCPUs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuSpec {
    /// How many there are.
    pub count: u8,
    /// Whether each two are the threads of one core.
    pub smt: bool,
    /// The processor that the guest sees.
    pub model: CpuModel,
    /// A processor that takes the place of the model.
    pub preset: Option<Preset>,
    /// Changes to that processor.
    pub template: Option<CpuTemplate>,
}

impl Default for CpuSpec {
    fn default() -> Self {
        Self {
            count: 1,
            smt: false,
            model: CpuModel::default(),
            preset: None,
            template: None,
        }
    }
}

/// Changes to the processor that the guest sees, made after those of its model.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CpuTemplate {
    /// What the engine must have.
    pub capabilities: Vec<Capability>,
    /// Changes to CPUID.
    pub cpuid: Vec<CpuidChange>,
    /// Changes to the initial values of model-specific registers.
    pub msrs: Vec<MsrChange>,
}

/// A capability of KVM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capability {
    /// Its number.
    pub number: u32,
    /// Whether the engine must have it.
    pub required: bool,
}

/// Changes to one leaf of CPUID, which must exist.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuidChange {
    /// The value of EAX.
    pub leaf: u32,
    /// The value of ECX.
    pub subleaf: u32,
    /// KVM's flags for the leaf, as the user gave them. They have no effect.
    pub flags: u32,
    /// The changes, in order.
    pub registers: Vec<RegisterChange>,
}

/// A change to one register of a leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterChange {
    /// The register.
    pub register: CpuidRegister,
    /// Its new bits.
    pub bits: BitChange,
}

/// A register that CPUID writes, in the order of a leaf's array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum CpuidRegister {
    Eax,
    Ebx,
    Ecx,
    Edx,
}

/// A change to a model-specific register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MsrChange {
    /// Its number.
    pub index: u32,
    /// Its new bits.
    pub bits: BitChange,
}

/// New values for some bits of a register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BitChange {
    /// The bits that change.
    pub mask: u64,
    /// Their values. Its other bits are zero.
    pub value: u64,
}

impl BitChange {
    /// `old` with the bits changed.
    pub fn apply(self, old: u64) -> u64 {
        old & !self.mask | self.value
    }
}
