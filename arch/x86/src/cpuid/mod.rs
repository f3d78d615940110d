//! The CPUID instruction's answers, as a table.
//!
//! An engine starts from what it supports ([`Cpuid::emulated`], or KVM's list given to
//! [`Cpuid::new`]) and derives each vCPU's table with [`Cpuid::for_vcpu`].

mod feature;
mod model;
mod numbers;
mod preset;
mod processor;
mod topology;

use std::ops::Range;
use std::sync::LazyLock;

pub use feature::Feature;
use feature::WORDS;
pub use model::{CpuModel, MissingFeatures, UnknownModel};
use numbers::*;
pub use preset::Preset;

use crate::registers::{cr4, xcr0};

/// The size of an XSAVE area's legacy region and header.
const LEAST_XSAVE_SIZE: u32 = 576;

/// The maker whose behaviour the guest sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vendor {
    /// `GenuineIntel`, and every maker not known to follow AMD.
    Intel,
    /// `AuthenticAMD` and `HygonGenuine`.
    Amd,
}

impl Vendor {
    /// The vendor of the processor that runs this code.
    pub fn host() -> Self {
        Self::of_leaf_zero(host_leaf(0, 0))
    }

    fn of_leaf_zero(leaf: [u32; 4]) -> Self {
        if matches!(&leaf[EBX].to_le_bytes(), b"Auth" | b"Hygo") {
            Self::Amd
        } else {
            Self::Intel
        }
    }
}

/// One row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf {
    /// The value of EAX that selects the row.
    pub function: u32,
    /// The value of ECX that selects it, where ECX matters.
    pub index: Option<u32>,
    /// EAX, EBX, ECX and EDX.
    pub registers: [u32; 4],
}

impl Leaf {
    const fn plain(function: u32, registers: [u32; 4]) -> Self {
        Self {
            function,
            index: None,
            registers,
        }
    }

    const fn indexed(function: u32, index: u32, registers: [u32; 4]) -> Self {
        Self {
            function,
            index: Some(index),
            registers,
        }
    }

    fn matches(&self, function: u32, index: u32) -> bool {
        self.function == function && self.index.is_none_or(|own| own == index)
    }
}

/// The table of one processor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cpuid {
    /// Sorted by function and index.
    leaves: Vec<Leaf>,
    // The rest is derived from `leaves`, for the emulator's hot paths.
    words: [u32; WORDS.len()],
    vendor: Vendor,
    physical_address_bits: u32,
    xcr0_mask: u64,
}

impl Cpuid {
    /// A table of these rows.
    pub fn new(leaves: impl IntoIterator<Item = Leaf>) -> Self {
        let mut table = Self {
            leaves: leaves.into_iter().collect(),
            words: [0; WORDS.len()],
            vendor: Vendor::Intel,
            physical_address_bits: 0,
            xcr0_mask: 0,
        };
        table.refresh();
        table
    }

    /// The vendor, signature, features and XSAVE layout of the processor that runs this code.
    ///
    /// Each row costs an exit where the host is itself a guest, so the table is read once and has
    /// no other rows.
    ///
    /// Linux can leave AVX out of XCR0, as `gather_data_sampling=force` and `noxsave` do. CPUID
    /// still shows it then, but this table does not, since its instructions would fault.
    pub fn host() -> &'static Self {
        static HOST: LazyLock<Cpuid> = LazyLock::new(Cpuid::read_host);
        &HOST
    }

    fn read_host() -> Self {
        const PLAIN: [u32; 5] = [
            BASIC_BASE,
            FEATURES,
            EXTENDED_BASE,
            EXTENDED_FEATURES,
            ADDRESS_SIZES,
        ];
        const INDEXED: [(u32, &[u32]); 2] = [
            (STRUCTURED_FEATURES, &[0]),
            (XSAVE_LEAF, &[0, 1, 2, 5, 6, 7]),
        ];
        let last_basic = host_leaf(BASIC_BASE, 0)[EAX];
        let exists = |function| function <= last_basic || function >= EXTENDED_BASE;
        let mut leaves = Vec::new();
        for function in PLAIN {
            if exists(function) {
                leaves.push(Leaf::plain(function, host_leaf(function, 0)));
            }
        }
        for (function, indexes) in INDEXED {
            if exists(function) {
                for &index in indexes {
                    leaves.push(Leaf::indexed(function, index, host_leaf(function, index)));
                }
            }
        }
        let mut table = Self::new(leaves);
        if !std::is_x86_feature_detected!("avx") {
            use Feature::{Avx, Avx2, F16c, Fma, Vaes, Vpclmulqdq};
            for feature in [Avx, Avx2, F16c, Fma, Vaes, Vpclmulqdq] {
                table.set_feature(feature, false);
            }
        }
        table
    }

    /// Every row, in order.
    pub fn leaves(&self) -> &[Leaf] {
        &self.leaves
    }

    /// The row that these inputs select, if the table has one.
    pub fn get(&self, function: u32, index: u32) -> Option<[u32; 4]> {
        self.leaves
            .iter()
            .find(|leaf| leaf.matches(function, index))
            .map(|leaf| leaf.registers)
    }

    /// What CPUID answers, apart from the fields that follow the processor's state.
    ///
    /// Beyond the last leaf of a range, Intel repeats the last basic leaf and AMD answers zeros.
    pub fn leaf(&self, eax: u32, ecx: u32) -> [u32; 4] {
        if let Some(registers) = self.get(eax, ecx) {
            return registers;
        }
        let last = |base| self.row(base, 0)[EAX];
        let in_range = [BASIC_BASE, HYPERVISOR_BASE, EXTENDED_BASE]
            .into_iter()
            .any(|base| (base..=last(base)).contains(&eax));
        let function = if in_range || self.vendor == Vendor::Amd {
            eax
        } else {
            last(BASIC_BASE)
        };
        if let Some(registers) = self.get(function, ecx) {
            return registers;
        }
        match (function, self.get(function, 0)) {
            // Levels past the last still echo their number and the x2APIC ID.
            (TOPOLOGY | TOPOLOGY_V2, Some(first)) => [0, 0, ecx & 0xff, first[EDX]],
            _ => [0; 4],
        }
    }

    /// What CPUID answers on a processor with this CR4 and XCR0, which OSXSAVE and the XSAVE sizes
    /// follow.
    pub fn leaf_in_state(&self, eax: u32, ecx: u32, cr4: u64, xcr0: u64) -> [u32; 4] {
        let mut registers = self.leaf(eax, ecx);
        match (eax, ecx) {
            (FEATURES, _) if cr4 & cr4::OSXSAVE != 0 => registers[ECX] |= Feature::Osxsave.mask(),
            (XSAVE_LEAF, 0) if self.has(Feature::Xsave) => {
                registers[EBX] = self.standard_xsave_size(xcr0);
            }
            (XSAVE_LEAF, 1) if self.has(Feature::Xsavec) => {
                registers[EBX] = self.compacted_xsave_size(xcr0);
            }
            _ => {}
        }
        registers
    }

    /// Adds a row, or replaces the one with the same function and index.
    pub fn set(&mut self, leaf: Leaf) {
        self.leaves
            .retain(|own| (own.function, own.index) != (leaf.function, leaf.index));
        self.leaves.push(leaf);
        self.refresh();
    }

    /// Changes the row that these inputs select. Returns whether there is one.
    pub fn edit(&mut self, function: u32, index: u32, change: impl FnOnce(&mut [u32; 4])) -> bool {
        let Some(leaf) = self
            .leaves
            .iter_mut()
            .find(|leaf| leaf.matches(function, index))
        else {
            return false;
        };
        change(&mut leaf.registers);
        self.refresh();
        true
    }

    /// Whether the table offers a feature.
    #[inline]
    pub fn has(&self, feature: Feature) -> bool {
        self.words[feature.word()] & feature.mask() != 0
    }

    /// Sets or clears one feature's flag, and nothing that depends on it.
    pub fn set_feature(&mut self, feature: Feature, offered: bool) {
        let (function, index, register) = WORDS[feature.word()];
        if offered && self.get(function, index).is_none() {
            let index = matches!(function, STRUCTURED_FEATURES | XSAVE_LEAF).then_some(index);
            self.set(Leaf {
                function,
                index,
                registers: [0; 4],
            });
        }
        self.edit(function, index, |row| {
            if offered {
                row[register] |= feature.mask();
            } else {
                row[register] &= !feature.mask();
            }
        });
    }

    /// The maker whose behaviour the guest sees.
    #[inline]
    pub fn vendor(&self) -> Vendor {
        self.vendor
    }

    /// Family, model and stepping: EAX of leaf 1.
    pub fn signature(&self) -> u32 {
        self.row(FEATURES, 0)[EAX]
    }

    /// The family in the signature, with its extension added.
    pub fn family(&self) -> u32 {
        const EXTENDED: u32 = 0xf;
        let signature = self.signature();
        let base = signature >> 8 & 0xf;
        let extension = signature >> 20 & 0xff;
        if base == EXTENDED {
            base + extension
        } else {
            base
        }
    }

    /// MAXPHYADDR, between 32 and 52 whatever the table says.
    #[inline]
    pub fn physical_address_bits(&self) -> u32 {
        self.physical_address_bits
    }

    /// The bits that may be set in XCR0. Zero without XSAVE.
    #[inline]
    pub fn xcr0_mask(&self) -> u64 {
        self.xcr0_mask
    }

    /// Where the state component with this number, 2 or more, lies in an XSAVE area of the standard
    /// format.
    pub fn xsave_component(&self, number: u32) -> Range<u32> {
        let [size, offset, ..] = self.row(XSAVE_LEAF, number);
        offset..offset.saturating_add(size)
    }

    /// The standard places of those of these components that lie beyond the header.
    fn xsave_places(&self, components: u64) -> impl Iterator<Item = Range<u32>> {
        (2..64)
            .filter(move |number| components >> number & 1 != 0)
            .map(|number| self.xsave_component(number))
    }

    /// The size of an XSAVE area of the standard format that holds these components (SDM vol. 1,
    /// 13.4.3).
    fn standard_xsave_size(&self, components: u64) -> u32 {
        let ends = self.xsave_places(components).map(|place| place.end);
        ends.fold(LEAST_XSAVE_SIZE, u32::max)
    }

    /// The same for the compacted format.
    fn compacted_xsave_size(&self, components: u64) -> u32 {
        let sizes = self
            .xsave_places(components)
            .map(|place| place.end - place.start);
        sizes.fold(LEAST_XSAVE_SIZE, u32::saturating_add)
    }

    fn row(&self, function: u32, index: u32) -> [u32; 4] {
        self.get(function, index).unwrap_or_default()
    }

    fn refresh(&mut self) {
        const KNOWN_COMPONENTS: u64 = xcr0::X87 | xcr0::SSE | xcr0::AVX | xcr0::AVX512;
        self.leaves.sort_by_key(|leaf| (leaf.function, leaf.index));
        self.words = WORDS.map(|(function, index, register)| self.row(function, index)[register]);
        self.vendor = Vendor::of_leaf_zero(self.row(0, 0));
        self.physical_address_bits = match self.get(ADDRESS_SIZES, 0) {
            Some(row) => (row[EAX] & 0xff).clamp(32, 52),
            None => 36,
        };
        let components = if self.has(Feature::Xsave) {
            self.row(XSAVE_LEAF, 0)[EAX]
        } else {
            0
        };
        self.xcr0_mask = u64::from(components) & KNOWN_COMPONENTS;
    }
}

fn host_leaf(function: u32, index: u32) -> [u32; 4] {
    let leaf = std::arch::x86_64::__cpuid_count(function, index);
    [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx]
}
