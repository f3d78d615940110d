//! The processors that `--cpu` names.

use std::fmt;
use std::str::FromStr;

use super::Feature::{self, *};
use super::topology::Topology;
use super::{Cpuid, EXTENDED_BASE, HYPERVISOR_BASE, Leaf, Vendor, XSAVE_LEAF, host_leaf};
use crate::registers::xcr0;

/// What x86-64-v2 asks for, with the system features that every KVM has.
#[rustfmt::skip]
const LEVEL_2: &[Feature] = &[
    Fpu, De, Pse, Tsc, Msr, Pae, Mce, Cx8, Apic, Sep, Mtrr, Pge, Mca, Cmov, Pat, Pse36, Clflush, Mmx, Fxsr, Sse, Sse2,
    Sse3, Ssse3, Cx16, Sse41, Sse42, Popcnt, Syscall, Nx, LongMode, LahfLm,
];
/// What x86-64-v3 adds.
const LEVEL_3: &[Feature] = &[Avx, Avx2, Bmi1, Bmi2, F16c, Fma, Lzcnt, Movbe, Xsave];
/// What both engines provide in software, though KVM may not list it.
const PLATFORM: &[Feature] = &[Hypervisor, X2Apic, TscDeadline, TscAdjust, Arat];
/// What the emulator provides on any host.
#[rustfmt::skip]
const EMULATED: &[Feature] = &[
    Vme, Pcid, Invpcid, Page1Gb, Smep, Smap, Umip, Fsgsbase, Erms, Fsrm, Rdtscp, Rdpid, Clflushopt, Clwb, Prefetchw,
    InvariantTsc, Xsaveopt, Xsavec,
];
/// What the emulator runs on the host's own units, or the translator emits as it is.
const EMULATED_ON_HOST: &[Feature] = &[Aes, Pclmulqdq, Sha, Adx, Rdrand, Rdseed];
/// An emulated guest's branches and stores are not the host's, so its mitigations would cost time and guard nothing.
const EMULATED_INTEL: &[Feature] = &[ArchCapabilities];
#[rustfmt::skip]
const EMULATED_AMD: &[Feature] = &[
    Cr8Legacy, XsaveErrorPointers, LfenceSerializes, SsbNo, BtcNo, SrsoNo, TsaSqNo, TsaL1No,
];
/// Flags that follow the topology or CR4, and MONITOR, with which an idle guest would hold a host core.
const NEVER_INHERITED: &[Feature] = &[Htt, CmpLegacy, TopologyExtensions, Osxsave, Monitor];

/// KVM's paravirtual features that both engines have: no port I/O delay, kvmclock, and its stable bit.
const PARAVIRTUAL: u32 = 1 << 1 | 1 << 3 | 1 << 24;
/// Those that only KVM has: steal time, and its EOI, unhalt, TLB flush, IPI and yield calls.
const PARAVIRTUAL_KVM: u32 = 1 << 5 | 1 << 6 | 1 << 7 | 1 << 9 | 1 << 11 | 1 << 13;

/// The narrowest physical addresses among processors of x86-64-v3.
const LEVEL_ADDRESS_BITS: u32 = 39;
const EMULATED_ADDRESS_BITS: u32 = 46;
const BRAND_LEAVES: [u32; 3] = [0x8000_0002, 0x8000_0003, 0x8000_0004];
/// The AVX state has the same size and offset on every processor.
const AVX_COMPONENT: Leaf = Leaf {
    function: XSAVE_LEAF,
    index: Some(2),
    registers: [256, 576, 0, 0],
};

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

impl FromStr for CpuModel {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let model = Self::ALL.into_iter().find(|model| model.name() == name);
        model.ok_or_else(|| {
            format!("there is no CPU model {name:?}; choose host, x86-64-v2 or x86-64-v3")
        })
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

    /// The table of vCPU `index` among `count`, on an engine that supports `self`. Its APIC ID is `index`.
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
        let level = |features: Vec<Feature>| {
            let missing: Vec<_> = features
                .iter()
                .copied()
                .filter(|&feature| !self.has(feature))
                .collect();
            if !missing.is_empty() {
                return Err(MissingFeatures { model, missing });
            }
            Ok(Processor::generic(
                self.vendor,
                &format!("vmm {model} CPU"),
                LEVEL_ADDRESS_BITS,
                features,
            ))
        };
        let processor = match model {
            CpuModel::Host => Processor::inheriting(self),
            CpuModel::V2 => level(LEVEL_2.to_vec())?,
            CpuModel::V3 => level([LEVEL_2, LEVEL_3].concat())?,
        };
        Ok(processor.table(Topology {
            index: index.into(),
            count: count.max(1).into(),
            thread_bits: (smt && count > 1).into(),
        }))
    }
}

/// What the vCPUs of one machine have in common.
struct Processor {
    vendor: Vendor,
    signature: u32,
    brand: [[u32; 4]; 3],
    physical_address_bits: u32,
    features: Vec<Feature>,
    paravirtual: u32,
    /// The subleaves of the XSAVE leaf from 2 on.
    components: Vec<Leaf>,
}

impl Processor {
    /// A processor that is the same on every host of one vendor.
    fn generic(
        vendor: Vendor,
        name: &str,
        physical_address_bits: u32,
        features: Vec<Feature>,
    ) -> Self {
        const ICE_LAKE: u32 = 0x0006_06a6;
        const ZEN_3: u32 = 0x00a0_0f11;
        let word = |at: usize| {
            u32::from_le_bytes(
                [0, 1, 2, 3].map(|byte| name.as_bytes().get(at * 4 + byte).copied().unwrap_or(0)),
            )
        };
        Self {
            vendor,
            signature: if vendor == Vendor::Amd {
                ZEN_3
            } else {
                ICE_LAKE
            },
            brand: [0, 4, 8].map(|first| [0, 1, 2, 3].map(|register| word(first + register))),
            physical_address_bits,
            paravirtual: PARAVIRTUAL,
            components: features
                .contains(&Avx)
                .then_some(AVX_COMPONENT)
                .into_iter()
                .collect(),
            features,
        }
    }

    /// A processor with every feature of `supported` that has a name here.
    fn inheriting(supported: &Cpuid) -> Self {
        // KVM leaves the brand string empty.
        let branded = supported.row(BRAND_LEAVES[0], 0) != [0; 4];
        let inherited =
            |feature: &Feature| supported.has(*feature) && !NEVER_INHERITED.contains(feature);
        let component = |number| Leaf {
            function: XSAVE_LEAF,
            index: Some(number),
            registers: supported.row(XSAVE_LEAF, number),
        };
        Self {
            vendor: supported.vendor,
            signature: supported.signature(),
            brand: BRAND_LEAVES.map(|leaf| {
                if branded {
                    supported.row(leaf, 0)
                } else {
                    host_leaf(leaf, 0)
                }
            }),
            physical_address_bits: supported.physical_address_bits,
            features: Feature::ALL.iter().copied().filter(inherited).collect(),
            paravirtual: supported.row(HYPERVISOR_BASE + 1, 0)[0] & (PARAVIRTUAL | PARAVIRTUAL_KVM),
            components: (2..64)
                .filter(|number| supported.xcr0_mask >> number & 1 != 0)
                .map(component)
                .collect(),
        }
    }

    fn table(&self, topology: Topology) -> Cpuid {
        const LINEAR_ADDRESS_BITS: u32 = 48;
        let amd = self.vendor == Vendor::Amd;
        let text = |text: &[u8; 4]| u32::from_le_bytes(*text);
        let [b, d, c] = if amd {
            [b"Auth", b"enti", b"cAMD"]
        } else {
            [b"Genu", b"ineI", b"ntel"]
        }
        .map(text);
        let on_amd = |value| if amd { value } else { 0 };
        let rows = [
            (0, [XSAVE_LEAF, b, c, d]),
            (1, [self.signature, topology.leaf_1_ebx(), 0, 0]),
            (
                HYPERVISOR_BASE,
                [
                    HYPERVISOR_BASE + 1,
                    text(b"KVMK"),
                    text(b"VMKV"),
                    text(b"M\0\0\0"),
                ],
            ),
            (HYPERVISOR_BASE + 1, [self.paravirtual, 0, 0, 0]),
            (
                EXTENDED_BASE,
                if amd {
                    [0x8000_0021, b, c, d]
                } else {
                    [0x8000_0008, 0, 0, 0]
                },
            ),
            (0x8000_0001, [on_amd(self.signature), 0, 0, 0]),
            (
                0x8000_0008,
                [
                    LINEAR_ADDRESS_BITS << 8 | self.physical_address_bits,
                    0,
                    on_amd(topology.amd_core_count()),
                    0,
                ],
            ),
        ];
        let rows = rows
            .into_iter()
            .chain(BRAND_LEAVES.into_iter().zip(self.brand));
        let leaves = rows.map(|(function, registers)| Leaf {
            function,
            index: None,
            registers,
        });
        let first_of_7 = Leaf {
            function: 7,
            index: Some(0),
            registers: [0; 4],
        };
        let mut table = Cpuid::new(
            leaves
                .chain([first_of_7])
                .chain(topology.leaves(self.vendor)),
        );

        let xsave = self.features.contains(&Xsave);
        for &feature in self.features.iter().chain(PLATFORM) {
            table.set_feature(
                feature,
                xsave || ![Xsaveopt, Xsavec, Xgetbv1, Xsaves].contains(&feature),
            );
        }
        table.set_feature(Htt, topology.count > 1);
        table.set_feature(CmpLegacy, amd && topology.count > 1);
        table.set_feature(TopologyExtensions, amd);
        let last_of_7 = table
            .leaves
            .iter()
            .filter(|leaf| leaf.function == 7)
            .filter_map(|leaf| leaf.index)
            .max();
        table.edit(7, 0, |registers| registers[0] = last_of_7.unwrap_or(0));
        if amd {
            /// The flags of leaf 1's EDX that AMD repeats.
            const REPEATED: u32 = 0x0183_f3ff;
            let repeated = table.row(1, 0)[3] & REPEATED;
            table.edit(0x8000_0001, 0, |registers| registers[3] |= repeated);
        }
        if xsave {
            self.describe_xsave(&mut table);
        }
        table
    }

    fn describe_xsave(&self, table: &mut Cpuid) {
        self.components.iter().for_each(|&leaf| table.set(leaf));
        let mask = self
            .components
            .iter()
            .filter_map(|leaf| leaf.index)
            .fold(0b11, |mask, number| mask | 1u32 << number);
        let (at_reset, largest) = (
            table.xsave_size(xcr0::X87, false),
            table.xsave_size(mask.into(), false),
        );
        table.set(Leaf {
            function: XSAVE_LEAF,
            index: Some(0),
            registers: [mask, at_reset, largest, 0],
        });
        if table.has(Xsavec) {
            table.edit(XSAVE_LEAF, 1, |registers| registers[1] = at_reset);
        }
    }
}
