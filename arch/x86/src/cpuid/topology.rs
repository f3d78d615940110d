//! The leaves that describe cores and caches: one package, whose cores share the third level.

use super::{Leaf, Vendor};

const LINE_SIZE: u32 = 64;

struct Cache {
    level: u32,
    /// 1 for data, 2 for instructions, 3 for both.
    kind: u32,
    kib: u32,
    ways: u32,
}

const CACHES: [Cache; 4] = [
    Cache {
        level: 1,
        kind: 1,
        kib: 32,
        ways: 8,
    },
    Cache {
        level: 1,
        kind: 2,
        kib: 32,
        ways: 8,
    },
    Cache {
        level: 2,
        kind: 3,
        kib: 1024,
        ways: 16,
    },
    Cache {
        level: 3,
        kind: 3,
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
        const THREAD_LEVEL: u32 = 1 << 8;
        const CORE_LEVEL: u32 = 2 << 8;
        /// The legacy leaves' code for 16 ways.
        const WAYS_16: u32 = 8 << 12;
        let plain = |function, registers| Leaf {
            function,
            index: None,
            registers,
        };
        let level = |index, registers| Leaf {
            function: 0xb,
            index: Some(index),
            registers,
        };
        let mut leaves = vec![
            level(
                0,
                [
                    self.thread_bits,
                    1 << self.thread_bits,
                    THREAD_LEVEL,
                    self.index,
                ],
            ),
            level(
                1,
                [self.core_bits(), self.count, CORE_LEVEL | 1, self.index],
            ),
            level(2, [0, 0, 2, self.index]),
        ];
        let [data, code, second, third] = &CACHES;
        let second_level = second.kib << 16 | WAYS_16 | LINE_SIZE;
        let last_thread = (1 << self.thread_bits) - 1;
        match vendor {
            Vendor::Intel => {
                let last_id = (1 << self.core_bits()) - 1;
                // Descriptor 0xff refers software to leaf 4.
                leaves.push(plain(2, [0xff01, 0, 0, 0]));
                leaves.extend(cache_leaves(
                    4,
                    last_thread,
                    last_id,
                    (last_id >> self.thread_bits).min(63) << 26,
                ));
                leaves.push(plain(0x8000_0006, [0, 0, second_level, 0]));
            }
            Vendor::Amd => {
                const LINES_PER_TAG: u32 = 1 << 8;
                let first_level =
                    |cache: &Cache| cache.kib << 24 | cache.ways << 16 | LINES_PER_TAG | LINE_SIZE;
                let third_level = (third.kib / 512) << 18 | WAYS_16 | LINES_PER_TAG | LINE_SIZE;
                leaves.push(plain(
                    0x8000_0005,
                    [0, 0, first_level(data), first_level(code)],
                ));
                leaves.push(plain(
                    0x8000_0006,
                    [0, 0, second_level | LINES_PER_TAG, third_level],
                ));
                leaves.extend(cache_leaves(0x8000_001d, last_thread, self.count - 1, 0));
                leaves.push(plain(
                    0x8000_001e,
                    [
                        self.index,
                        last_thread << 8 | self.index >> self.thread_bits,
                        0,
                        0,
                    ],
                ));
            }
        }
        leaves
    }
}

/// The deterministic cache parameters, whose format both vendors share, with the null entry that ends them.
fn cache_leaves(
    function: u32,
    last_thread: u32,
    last_sharer: u32,
    extra_eax: u32,
) -> impl Iterator<Item = Leaf> {
    const SELF_INITIALIZING: u32 = 1 << 8;
    let rows = CACHES.iter().map(move |cache| {
        let sharing = if cache.level == 3 {
            last_sharer
        } else {
            last_thread
        } << 14;
        let sets = cache.kib * 1024 / LINE_SIZE / cache.ways;
        let eax = extra_eax | sharing | SELF_INITIALIZING | cache.level << 5 | cache.kind;
        [eax, (cache.ways - 1) << 22 | (LINE_SIZE - 1), sets - 1, 0]
    });
    rows.chain([[0; 4]])
        .zip(0..)
        .map(move |(registers, index)| Leaf {
            function,
            index: Some(index),
            registers,
        })
}
