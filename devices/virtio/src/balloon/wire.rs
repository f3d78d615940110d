//! The balloon's numbers and layouts (5.5.3 to 5.5.6).

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// The feature bits.
pub const STATS_VQ: u32 = 1;
pub const DEFLATE_ON_OOM: u32 = 2;
pub const FREE_PAGE_HINT: u32 = 3;
pub const PAGE_REPORTING: u32 = 5;

// The two commands of free-page hinting that name no run.
pub const CMD_ID_STOP: u32 = 0;
pub const CMD_ID_DONE: u32 = 1;

/// The statistics by their tags, under the names that the API gives them.
pub const STATISTICS: [&str; 16] = [
    "swap_in",
    "swap_out",
    "major_faults",
    "minor_faults",
    "free_memory",
    "total_memory",
    "available_memory",
    "disk_caches",
    "hugetlb_allocations",
    "hugetlb_failures",
    "oom_kill",
    "alloc_stall",
    "async_scan",
    "direct_scan",
    "async_reclaim",
    "direct_reclaim",
];

/// `struct virtio_balloon_config`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Config {
    pub num_pages: U32,
    pub actual: U32,
    pub free_page_hint_cmd_id: U32,
    pub poison_val: U32,
}

/// `struct virtio_balloon_stat`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Statistic {
    pub tag: U16,
    pub val: U64,
}
