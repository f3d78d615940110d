//! Writes out the table of a processor that has been chosen.

use super::Feature::{self, *};
use super::numbers::*;
use super::topology::Topology;
use super::{Cpuid, Leaf, Vendor, host_leaf};
use crate::registers::xcr0;

/// What both engines provide in software, though KVM may not list it.
const PLATFORM: &[Feature] = &[Hypervisor, X2Apic, TscDeadline, TscAdjust, Arat];
/// Flags that follow the topology or CR4, and MONITOR, with which an idle guest would hold a host
/// core.
const NEVER_INHERITED: &[Feature] = &[Htt, CmpLegacy, TopologyExtensions, Osxsave, Monitor];
/// The flags in the XSAVE leaf, which mean nothing without XSAVE.
const XSAVE_EXTENSIONS: &[Feature] = &[Xsaveopt, Xsavec, Xgetbv1, Xsaves];

/// KVM's paravirtual features that both engines have: no port I/O delay, kvmclock, and its stable
/// bit.
const PARAVIRTUAL: u32 = 1 << 1 | 1 << 3 | 1 << 24;
/// Those that only KVM has: steal time, and its EOI, unhalt, TLB flush, IPI and yield calls.
const PARAVIRTUAL_KVM: u32 = 1 << 5 | 1 << 6 | 1 << 7 | 1 << 9 | 1 << 11 | 1 << 13;

const LINEAR_ADDRESS_BITS: u32 = 48;
/// The flags of leaf 1's EDX that AMD repeats among the extended features.
const REPEATED_BY_AMD: u32 = 0x0183_f3ff;

/// The AVX state has the same size and offset on every processor.
const AVX_COMPONENT: Leaf = Leaf::indexed(XSAVE_LEAF, 2, [256, 576, 0, 0]);

/// The register at `position` among those that spell `text`, padded with zeros.
fn spell(text: &str, position: usize) -> u32 {
    let byte = |offset| text.as_bytes().get(4 * position + offset).copied();
    u32::from_le_bytes(std::array::from_fn(|offset| byte(offset).unwrap_or(0)))
}

/// What the vCPUs of one machine have in common.
pub struct Processor {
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
    pub fn generic(
        vendor: Vendor,
        name: &str,
        physical_address_bits: u32,
        features: Vec<Feature>,
    ) -> Self {
        const ICE_LAKE: u32 = 0x0006_06a6;
        const ZEN_3: u32 = 0x00a0_0f11;
        let signature = match vendor {
            Vendor::Intel => ICE_LAKE,
            Vendor::Amd => ZEN_3,
        };
        let brand_row = |row| std::array::from_fn(|register| spell(name, 4 * row + register));
        let mut components = Vec::new();
        if features.contains(&Avx) {
            components.push(AVX_COMPONENT);
        }
        Self {
            vendor,
            signature,
            brand: std::array::from_fn(brand_row),
            physical_address_bits,
            features,
            paravirtual: PARAVIRTUAL,
            components,
        }
    }

    /// A processor with every feature of `supported` that has a name here.
    pub fn inheriting(supported: &Cpuid) -> Self {
        let mut brand = BRAND_LEAVES.map(|leaf| supported.row(leaf, 0));
        // KVM leaves the brand string empty.
        if brand[0] == [0; 4] {
            brand = BRAND_LEAVES.map(|leaf| host_leaf(leaf, 0));
        }
        let inherited =
            |feature: &Feature| supported.has(*feature) && !NEVER_INHERITED.contains(feature);
        let components = (2..64)
            .filter(|number| supported.xcr0_mask >> number & 1 != 0)
            .map(|number| Leaf::indexed(XSAVE_LEAF, number, supported.row(XSAVE_LEAF, number)))
            .collect();
        Self {
            vendor: supported.vendor,
            signature: supported.signature(),
            brand,
            physical_address_bits: supported.physical_address_bits,
            features: Feature::ALL.iter().copied().filter(inherited).collect(),
            paravirtual: supported.row(KVM_FEATURES, 0)[EAX] & (PARAVIRTUAL | PARAVIRTUAL_KVM),
            components,
        }
    }

    pub fn table(&self, topology: Topology) -> Cpuid {
        let mut leaves = self.identity(topology);
        leaves.extend(topology.leaves(self.vendor));
        let mut table = Cpuid::new(leaves);
        self.describe_features(&mut table, topology);
        if self.features.contains(&Xsave) {
            self.describe_xsave(&mut table);
        }
        table
    }

    /// The leaves that say what the processor is, with no feature flag set yet.
    fn identity(&self, topology: Topology) -> Vec<Leaf> {
        let maker = match self.vendor {
            Vendor::Intel => "GenuineIntel",
            Vendor::Amd => "AuthenticAMD",
        };
        // The maker's name goes into EBX, EDX and ECX, in that order.
        let signed = |last_leaf| [last_leaf, spell(maker, 0), spell(maker, 2), spell(maker, 1)];
        let kvm = |position| spell("KVMKVMKVM", position);
        let address_bits = LINEAR_ADDRESS_BITS << 8 | self.physical_address_bits;

        let mut leaves = vec![
            Leaf::plain(BASIC_BASE, signed(XSAVE_LEAF)),
            Leaf::plain(FEATURES, [self.signature, topology.leaf_1_ebx(), 0, 0]),
            Leaf::indexed(STRUCTURED_FEATURES, 0, [0; 4]),
            Leaf::plain(HYPERVISOR_BASE, [KVM_FEATURES, kvm(0), kvm(1), kvm(2)]),
            Leaf::plain(KVM_FEATURES, [self.paravirtual, 0, 0, 0]),
        ];
        leaves.extend(match self.vendor {
            Vendor::Intel => [
                Leaf::plain(EXTENDED_BASE, [ADDRESS_SIZES, 0, 0, 0]),
                Leaf::plain(EXTENDED_FEATURES, [0; 4]),
                Leaf::plain(ADDRESS_SIZES, [address_bits, 0, 0, 0]),
            ],
            Vendor::Amd => [
                Leaf::plain(EXTENDED_BASE, signed(AMD_FEATURES_2)),
                Leaf::plain(EXTENDED_FEATURES, [self.signature, 0, 0, 0]),
                Leaf::plain(
                    ADDRESS_SIZES,
                    [address_bits, 0, topology.amd_core_count(), 0],
                ),
            ],
        });
        for (function, registers) in BRAND_LEAVES.into_iter().zip(self.brand) {
            leaves.push(Leaf::plain(function, registers));
        }
        leaves
    }

    fn describe_features(&self, table: &mut Cpuid, topology: Topology) {
        let is_amd = self.vendor == Vendor::Amd;
        let has_xsave = self.features.contains(&Xsave);
        for &feature in self.features.iter().chain(PLATFORM) {
            let offered = has_xsave || !XSAVE_EXTENSIONS.contains(&feature);
            table.set_feature(feature, offered);
        }
        table.set_feature(Htt, topology.count > 1);
        table.set_feature(CmpLegacy, is_amd && topology.count > 1);
        table.set_feature(TopologyExtensions, is_amd);

        let last_subleaf = table
            .leaves
            .iter()
            .filter(|leaf| leaf.function == STRUCTURED_FEATURES)
            .filter_map(|leaf| leaf.index)
            .max()
            .unwrap_or(0);
        table.edit(STRUCTURED_FEATURES, 0, |row| row[EAX] = last_subleaf);
        if is_amd {
            let repeated = table.row(FEATURES, 0)[EDX] & REPEATED_BY_AMD;
            table.edit(EXTENDED_FEATURES, 0, |row| row[EDX] |= repeated);
        }
    }

    fn describe_xsave(&self, table: &mut Cpuid) {
        const X87_AND_SSE: u32 = 0b11;
        let mut mask = X87_AND_SSE;
        for &leaf in &self.components {
            table.set(leaf);
            if let Some(number) = leaf.index {
                mask |= 1 << number;
            }
        }
        let at_reset = table.standard_xsave_size(xcr0::X87);
        let largest = table.standard_xsave_size(mask.into());
        table.set(Leaf::indexed(XSAVE_LEAF, 0, [mask, at_reset, largest, 0]));
        if table.has(Xsavec) {
            table.edit(XSAVE_LEAF, 1, |row| row[EBX] = at_reset);
        }
    }
}
