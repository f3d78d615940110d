//! The numbers of CPUID's leaves, and the places of its registers in a row.

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// The first leaf of each range gives the number of its last.
pub const BASIC_BASE: u32 = 0;
pub const FEATURES: u32 = 1;
pub const CACHE_DESCRIPTORS: u32 = 2;
pub const CACHE_PARAMETERS: u32 = 4;
pub const POWER: u32 = 6;
pub const STRUCTURED_FEATURES: u32 = 7;
pub const TOPOLOGY: u32 = 0xb;
pub const XSAVE_LEAF: u32 = 0xd;
pub const TOPOLOGY_V2: u32 = 0x1f;

pub const HYPERVISOR_BASE: u32 = 0x4000_0000;
pub const KVM_FEATURES: u32 = 0x4000_0001;

pub const EXTENDED_BASE: u32 = 0x8000_0000;
pub const EXTENDED_FEATURES: u32 = 0x8000_0001;
pub const BRAND_LEAVES: [u32; 3] = [0x8000_0002, 0x8000_0003, 0x8000_0004];
pub const L1_CACHES: u32 = 0x8000_0005;
pub const L2_AND_L3_CACHES: u32 = 0x8000_0006;
pub const ADVANCED_POWER: u32 = 0x8000_0007;
pub const ADDRESS_SIZES: u32 = 0x8000_0008;
pub const AMD_CACHE_PARAMETERS: u32 = 0x8000_001d;
pub const AMD_TOPOLOGY: u32 = 0x8000_001e;
pub const AMD_FEATURES_2: u32 = 0x8000_0021;
