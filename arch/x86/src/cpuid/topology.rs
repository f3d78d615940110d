//! The leaves that describe cores and caches: one package, whose cores share the third level.

use super::numbers::*;
use super::{Leaf, Vendor};

const LINE_SIZE: u32 = 64;

/// The legacy leaves' code for 16 ways.
const WAYS_16: u32 = 8 << 12;

#[derive(Clone, Copy)]
enum Holds {
    Data = 1,
    Instructions = 2,
    Both = 3,
}

struct Cache {
    level: u32,
    kind: Holds,
    kib: u32,
    ways: u32,
}

const CACHES: [Cache; 4] = [
    Cache {
        level: 1,
        kind: Holds::Data,
        kib: 32,
        ways: 8,
    },
    Cache {
        level: 1,
        kind: Holds::Instructions,
        kib: 32,
        ways: 8,
    },
    Cache {
        level: 2,
        kind: Holds::Both,
        kib: 1024,
        ways: 16,
    },
    Cache {
        level: 3,
        kind: Holds::Both,
        kib: 32 * 1024,
        ways: 16,
    },
];

/// A vCPU's place in the machine. Its APIC ID is its index.
#[derive(Clone, Copy)]
pub(super) struct Topology {
    pub index: u32,
    pub count: u32,
    /// The number of APIC ID bits that tell the threads of a core apart: 0 or 1.
    pub thread_bits: u32,
}

impl Topology {
    /// The number of APIC ID bits that tell the vCPUs apart.
    fn core_bits(self) -> u32 {
        self.count.next_power_of_two().ilog2()
    }

    /// EBX of leaf 1.
    pub fn leaf_1_ebx(self) -> u32 {
        self.index << 24 | self.count << 16 | (LINE_SIZE / 8) << 8
    }

    /// ECX of AMD's leaf 0x8000_0008.
    pub fn amd_core_count(self) -> u32 {
        self.core_bits() << 12 | (self.count - 1)
    }

    /// The leaves that hold nothing but topology and caches.
    pub fn leaves(self, vendor: Vendor) -> Vec<Leaf> {
        let mut leaves = self.levels();
        leaves.extend(match vendor {
            Vendor::Intel => self.intel_leaves(),
            Vendor::Amd => self.amd_leaves(),
        });
        leaves
    }

    /// The threads of a core, the cores of the package, and the null level that ends the list.
    fn levels(self) -> Vec<Leaf> {
        const THREAD_LEVEL: u32 = 1 << 8;
        const CORE_LEVEL: u32 = 2 << 8;
        let level = |number, kind, id_bits, count| {
            Leaf::indexed(
                TOPOLOGY,
                number,
                [id_bits, count, kind | number, self.index],
            )
        };
        vec![
            level(0, THREAD_LEVEL, self.thread_bits, 1 << self.thread_bits),
            level(1, CORE_LEVEL, self.core_bits(), self.count),
            level(2, 0, 0, 0),
        ]
    }

    fn last_thread(self) -> u32 {
        (1 << self.thread_bits) - 1
    }

    fn intel_leaves(self) -> Vec<Leaf> {
        /// One round of descriptors, and the one that refers software to leaf 4.
        const SEE_LEAF_4: u32 = 0xff01;
        let [_, _, second, _] = &CACHES;
        let second_level = second.kib << 16 | WAYS_16 | LINE_SIZE;
        let last_id = (1 << self.core_bits()) - 1;
        let last_core = (last_id >> self.thread_bits).min(63);
        let mut leaves = self.cache_parameters(CACHE_PARAMETERS, last_id, last_core);
        leaves.push(Leaf::plain(CACHE_DESCRIPTORS, [SEE_LEAF_4, 0, 0, 0]));
        leaves.push(Leaf::plain(L2_AND_L3_CACHES, [0, 0, second_level, 0]));
        leaves
    }

    fn amd_leaves(self) -> Vec<Leaf> {
        const LINES_PER_TAG: u32 = 1 << 8;
        const LINES: u32 = LINES_PER_TAG | LINE_SIZE;
        let [data, code, second, third] = &CACHES;
        let first_level = |cache: &Cache| cache.kib << 24 | cache.ways << 16 | LINES;
        let second_level = second.kib << 16 | WAYS_16 | LINES;
        let third_level = (third.kib / 512) << 18 | WAYS_16 | LINES;
        let core = self.last_thread() << 8 | self.index >> self.thread_bits;
        let mut leaves = self.cache_parameters(AMD_CACHE_PARAMETERS, self.count - 1, 0);
        leaves.extend([
            Leaf::plain(L1_CACHES, [0, 0, first_level(data), first_level(code)]),
            Leaf::plain(L2_AND_L3_CACHES, [0, 0, second_level, third_level]),
            Leaf::plain(AMD_TOPOLOGY, [self.index, core, 0, 0]),
        ]);
        leaves
    }

    /// The deterministic cache parameters, whose format both vendors share, with the null entry
    /// that ends them. Only Intel gives a `last_core`.
    fn cache_parameters(self, function: u32, last_in_package: u32, last_core: u32) -> Vec<Leaf> {
        const SELF_INITIALIZING: u32 = 1 << 8;
        let rows = CACHES.iter().map(|cache| {
            let last_sharer = match cache.level {
                3 => last_in_package,
                _ => self.last_thread(),
            };
            let identity = SELF_INITIALIZING | cache.level << 5 | cache.kind as u32;
            let sharing = last_core << 26 | last_sharer << 14;
            let geometry = (cache.ways - 1) << 22 | (LINE_SIZE - 1);
            let sets = cache.kib * 1024 / LINE_SIZE / cache.ways;
            [sharing | identity, geometry, sets - 1, 0]
        });
        rows.chain([[0; 4]])
            .zip(0..)
            .map(|(registers, index)| Leaf::indexed(function, index, registers))
            .collect()
    }
}
