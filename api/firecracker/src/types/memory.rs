//! The balloon and hot-plugged memory.

objects! {
    /// The virtio balloon.
    pub struct Balloon {
        /// The memory to take from the guest, at most its RAM.
        pub amount_mib: u32,
        /// Whether the guest takes memory back rather than run out.
        pub deflate_on_oom: bool,
        /// The seconds between two reports of statistics, or zero for none.
        #[serde(default)]
        pub stats_polling_interval_s: u16,
        /// Whether the host can ask the guest for its free pages.
        #[serde(default)]
        pub free_page_hinting: bool,
        /// Whether the guest hands free pages back by itself.
        #[serde(default)]
        pub free_page_reporting: bool,
    }

    /// A new size for the balloon.
    pub struct BalloonUpdate {
        /// The memory to take from the guest, at most its RAM.
        pub amount_mib: u32,
    }

    /// A new interval for statistics. They cannot be switched on or off after boot.
    pub struct BalloonStatsUpdate {
        /// The seconds between two reports.
        pub stats_polling_interval_s: u16,
    }

    /// The balloon's size and the guest's last report.
    pub struct BalloonStats {
        /// The size asked for, in pages of 4 KiB.
        pub target_pages: u32,
        /// The size reached, in pages of 4 KiB.
        pub actual_pages: u32,
        /// The size asked for, in MiB.
        pub target_mib: u32,
        /// The size reached, in MiB.
        pub actual_mib: u32,
        #[doc = " Those of these that the guest reports: swap_in, swap_out, major_faults, \
                  minor_faults, free_memory,"]
        #[doc = " total_memory, available_memory, disk_caches, hugetlb_allocations, \
                  hugetlb_failures, oom_kill,"]
        #[doc = " alloc_stall, async_scan, direct_scan, async_reclaim and direct_reclaim."]
        #[serde(flatten)]
        pub reported: std::collections::BTreeMap<String, u64>,
    }

    /// The start of a run of free-page hinting.
    #[serde(default)]
    pub struct BalloonStartCmd {
        /// Whether the guest gets its pages back as soon as it has named them all.
        pub acknowledge_on_stop: bool,
    }

    /// The progress of free-page hinting: 0 is stop, 1 is done, and a higher number names a run.
    pub struct BalloonHintingStatus {
        /// The host's last command.
        pub host_cmd: u32,
        /// The guest's last command.
        pub guest_cmd: Option<u32>,
    }

    /// The virtio-mem device.
    pub struct MemoryHotplugConfig {
        /// The most memory that can be plugged, a multiple of the slot size.
        pub total_size_mib: u32,
        /// The unit of plugging, a power of two from 2.
        #[serde(default = "default_block_size")]
        #[cfg_attr(test, schemars(range(min = 2)))]
        pub block_size_mib: u32,
        /// The unit of the total, at least 128 and a multiple of the block size.
        #[serde(default = "default_slot_size")]
        #[cfg_attr(test, schemars(range(min = 128)))]
        pub slot_size_mib: u32,
    }

    /// A new amount of hot-plugged memory.
    pub struct MemoryHotplugSizeUpdate {
        /// A multiple of the block size, at most the total.
        pub requested_size_mib: u32,
    }

    /// The state of the virtio-mem device.
    pub struct MemoryHotplugStatus {
        /// As configured.
        pub total_size_mib: u32,
        /// As configured.
        pub slot_size_mib: u32,
        /// As configured.
        pub block_size_mib: u32,
        /// What the guest has taken.
        pub plugged_size_mib: u64,
        /// What it was asked to take.
        pub requested_size_mib: u64,
    }
}

impl Default for BalloonStartCmd {
    fn default() -> Self {
        Self {
            acknowledge_on_stop: true,
        }
    }
}

pub(crate) const fn default_block_size() -> u32 {
    2
}

pub(crate) const fn default_slot_size() -> u32 {
    128
}
