//! All the regions of one guest's memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use vm_memory::bitmap::Bitmap;
use vm_memory::mmap::MmapRegionError;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryRegion, GuestRegionMmap, MmapRegion};

use crate::mailbox::{Mail, Mailbox};
use crate::region::Region;
use crate::spec::{Backing, RegionKind, RegionSpec};
use crate::tracker::{Page, PageTracker};
use crate::units::{MAX_VCPUS, PAGE_SIZE, to_usize};

/// Guest memory as `vm-memory` and the crates built on it see it.
pub type GuestMemory = vm_memory::GuestMemoryMmap<PageTracker>;

/// Each discard in a private file can add two mappings, and a process without any left cannot even
/// allocate. Linux allows 65,530 by default.
pub(crate) const MAX_REMAPS: u64 = 8192;

/// Why guest memory could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host refused a mapping.
    #[error("cannot map {} MiB of guest memory: {cause}", size >> 20)]
    Map {
        /// The size asked for, in bytes.
        size: u64,
        /// The host's answer.
        cause: MmapRegionError,
    },
    /// The regions do not form a memory map.
    #[error("guest memory must consist of whole 4 KiB pages in regions that do not overlap")]
    Layout,
    /// There are more vCPUs than a page's record has bits for.
    #[error("{0} vCPUs are too many: the most is {MAX_VCPUS}")]
    Vcpus(usize),
}

/// Whether any of `size` bytes at `address` lie in a region that the guest may not change.
#[inline]
pub fn touches_read_only(memory: &GuestMemory, address: u64, size: u64) -> bool {
    let end = address.saturating_add(size);
    memory
        .iter()
        .filter(|region| MmapRegion::bitmap(region).read_only)
        .any(|region| address <= region.last_addr().0 && region.start_addr().0 < end)
}

/// All the memory of one guest. Its regions never change, so pointers into them stay valid.
pub struct Memory {
    regions: Box<[Region]>,
    mmap: GuestMemory,
    mailboxes: Arc<[Mailbox]>,
    /// How many discards have asked for a mapping of their own.
    remaps: AtomicU64,
}

impl Memory {
    /// Maps the regions, for a guest with `vcpus` processors.
    pub fn new(mut specs: Vec<RegionSpec>, vcpus: usize) -> Result<Arc<Self>, Error> {
        if vcpus > MAX_VCPUS {
            return Err(Error::Vcpus(vcpus));
        }
        let mailboxes: Arc<[Mailbox]> = (0..vcpus).map(|_| Mailbox::default()).collect();
        specs.sort_by_key(|spec| spec.base);
        let mut regions = Vec::new();
        let mut views = Vec::new();
        for spec in specs {
            let RegionSpec { base, size, .. } = spec;
            if size == 0 || !(base | size).is_multiple_of(PAGE_SIZE) {
                return Err(Error::Layout);
            }
            let region =
                Region::map(spec, mailboxes.clone()).map_err(|cause| Error::Map { size, cause })?;
            let view = GuestRegionMmap::with_arc(region.mapping.clone(), GuestAddress(base));
            views.push(view.ok_or(Error::Layout)?);
            regions.push(region);
        }
        let mmap = GuestMemory::from_regions(views).map_err(|_| Error::Layout)?;
        Ok(Arc::new(Self {
            regions: regions.into(),
            mmap,
            mailboxes,
            remaps: 0.into(),
        }))
    }

    /// The view through which devices and loaders read and write.
    #[inline]
    pub fn mmap(&self) -> &GuestMemory {
        &self.mmap
    }

    /// The regions, by ascending address.
    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    /// The mailbox of a vCPU, whose index must be below the count given to [`new`](Self::new).
    #[inline]
    pub fn mailbox(&self, vcpu: usize) -> &Mailbox {
        &self.mailboxes[vcpu]
    }

    /// The region that has an address, and the offset in it.
    #[inline]
    fn find(&self, address: u64) -> Option<(&Region, u64)> {
        self.regions.iter().find_map(|region| {
            let offset = address.wrapping_sub(region.spec().base);
            (offset < region.spec().size).then_some((region, offset))
        })
    }

    /// The page that holds a guest-physical address, unless that address is not memory.
    #[inline]
    pub fn page(&self, address: u64) -> Option<Page<'_>> {
        let (region, offset) = self.find(address & !(PAGE_SIZE - 1))?;
        Some(Page {
            tracker: region.mapping.bitmap(),
            index: to_usize(offset / PAGE_SIZE),
            host: region.host().wrapping_add(to_usize(offset)),
            writable: !region.spec().read_only,
        })
    }

    /// Returns and clears the dirty bits of each region, one bit to a page. The vCPUs must be
    /// paused.
    pub fn take_dirty(&self) -> Vec<Vec<u64>> {
        // A page is marked when it is claimed, so the vCPUs have to claim theirs afresh.
        for mailbox in self.mailboxes.iter() {
            mailbox.post(Mail::Everything);
        }
        self.regions
            .iter()
            .map(|region| region.mapping.bitmap().take_dirty())
            .collect()
    }

    /// Gives whole pages of RAM back to the host. They read as zeros afterwards, except that a
    /// private file's contents may come back once there have been thousands of discards in it.
    pub fn discard(&self, address: u64, size: u64) -> io::Result<()> {
        let (region, offset) = self.find(address).ok_or(io::ErrorKind::InvalidInput)?;
        let is_ram = region.spec().kind != RegionKind::Device;
        let is_whole_pages = (address | size).is_multiple_of(PAGE_SIZE);
        let is_inside = size <= region.spec().size - offset;
        if !(is_ram && is_whole_pages && is_inside) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        match region.spec().backing {
            Backing::Anonymous | Backing::HugePages => {
                region.advise(offset, size, libc::MADV_DONTNEED)?
            }
            Backing::File { shared: true, .. } => region.advise(offset, size, libc::MADV_REMOVE)?,
            Backing::File { shared: false, .. } => {
                let earlier_remaps = self.remaps.fetch_add(1, Ordering::Relaxed);
                if earlier_remaps < MAX_REMAPS {
                    // Dropping only the private copy would leave the file's old contents, for every
                    // later snapshot to keep.
                    region.map_zeros(offset, size)?;
                } else {
                    region.advise(offset, size, libc::MADV_DONTNEED)?;
                }
            }
        }
        let tracker = region.mapping.bitmap();
        tracker.mark_dirty(to_usize(offset), to_usize(size));
        Ok(())
    }
}
