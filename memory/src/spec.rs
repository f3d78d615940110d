//! What a region of guest memory is to be.

use std::fs::File;
use std::sync::Arc;

/// What a region is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegionKind {
    /// RAM that the guest has from the start.
    Ram,
    /// RAM that the guest gets through virtio-mem.
    Hotplug,
    /// Firmware or persistent memory, which is not in the guest's map of RAM.
    Device,
}

/// Where a region's contents come from.
#[derive(Clone, Debug)]
pub enum Backing {
    /// Zeros, committed when touched.
    Anonymous,
    /// Zeros, in 2 MiB pages from the host's hugetlbfs pool.
    HugePages,
    /// A file, which the caller has checked to be long enough. If it ends early, zeros follow its
    /// last page.
    File {
        /// The file.
        file: Arc<File>,
        /// Where in the file the region starts.
        offset: u64,
        /// Whether writes reach the file. If not, they go to a private copy.
        shared: bool,
    },
}

/// A region to be mapped.
#[derive(Clone, Debug)]
pub struct RegionSpec {
    /// The guest-physical address of its first byte.
    pub base: u64,
    /// Its size in bytes.
    pub size: u64,
    /// What it is for.
    pub kind: RegionKind,
    /// Where its contents come from.
    pub backing: Backing,
    /// Whether vCPUs' writes are dropped. The monitor can still write, which is how a ROM is
    /// filled, so it asks [`touches_read_only`](crate::touches_read_only) before it writes where
    /// the guest says.
    pub read_only: bool,
}

impl RegionSpec {
    /// Ordinary, zeroed RAM.
    pub fn ram(base: u64, size: u64) -> Self {
        Self {
            base,
            size,
            kind: RegionKind::Ram,
            backing: Backing::Anonymous,
            read_only: false,
        }
    }

    /// A ROM, for the monitor to fill.
    pub fn rom(base: u64, size: u64) -> Self {
        Self {
            kind: RegionKind::Device,
            read_only: true,
            ..Self::ram(base, size)
        }
    }
}
