//! The regions of guest memory and their host mappings.
#![allow(
    unsafe_code,
    reason = "guest memory is mapped, and given back to the host"
)]

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use vm_memory::bitmap::Bitmap;
use vm_memory::mmap::{MmapRegionBuilder, MmapRegionError};
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

use crate::mailbox::{Mail, Mailbox};
use crate::tracker::{Page, PageTracker};
use crate::{GuestMemory, MAX_VCPUS, PAGE_SIZE, to_usize};

/// KVM gives the guest a large page only where its address and the host's agree below this size.
const LARGE_PAGE: usize = 2 << 20;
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
    /// filled, so it asks [`touches_read_only`] before it writes where the guest says.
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

/// A mapped region.
pub struct Region {
    spec: RegionSpec,
    mapping: Arc<MmapRegion<PageTracker>>,
}

impl Region {
    fn map(spec: RegionSpec, mailboxes: Arc<[Mailbox]>) -> Result<Self, MmapRegionError> {
        let size = to_usize(spec.size);
        let flags = libc::MAP_NORESERVE | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // Huge pages are reserved at once, so that an empty pool is an error now and not a SIGBUS
        // later.
        let (flags, slack) = match spec.backing {
            Backing::HugePages => (
                flags & !libc::MAP_NORESERVE | libc::MAP_HUGETLB | libc::MAP_HUGE_2MB,
                0,
            ),
            _ => (flags, LARGE_PAGE),
        };
        let prot = libc::PROT_READ | libc::PROT_WRITE;
        let whole = MmapRegion::build(None, size.saturating_add(slack), prot, flags)?;
        let start = whole
            .as_ptr()
            .wrapping_add(whole.as_ptr().align_offset(LARGE_PAGE).min(slack));
        let builder =
            MmapRegionBuilder::new_with_bitmap(size, PageTracker::new(&spec, mailboxes, whole)?);
        // SAFETY: the `size` bytes at `start` lie in `whole`, which the new region owns by way of
        // its tracker.
        let builder = unsafe { builder.with_raw_mmap_pointer(start) };
        let region = Self {
            mapping: Arc::new(
                builder
                    .with_mmap_prot(prot)
                    .with_mmap_flags(flags)
                    .build()?,
            ),
            spec,
        };
        if let Backing::File {
            file,
            offset,
            shared,
        } = &region.spec.backing
        {
            region
                .map_file(&FileOffset::from_arc(file.clone(), *offset), *shared)
                .map_err(MmapRegionError::Mmap)?;
        }
        Ok(region)
    }

    /// Lays the file over the start of the region. Touching a mapping beyond a file's end would
    /// raise SIGBUS.
    fn map_file(&self, source: &FileOffset, shared: bool) -> io::Result<()> {
        use std::io::{Seek, SeekFrom};
        let available = source
            .file()
            .seek(SeekFrom::End(0))?
            .saturating_sub(source.start());
        let size = available.next_multiple_of(PAGE_SIZE).min(self.spec.size);
        let sharing = if shared {
            libc::MAP_SHARED
        } else {
            libc::MAP_PRIVATE
        };
        self.remap(0, size, sharing, Some(source))
    }

    /// Replaces the mapping of part of the region.
    fn remap(
        &self,
        offset: u64,
        size: u64,
        flags: i32,
        source: Option<&FileOffset>,
    ) -> io::Result<()> {
        use std::os::fd::AsRawFd;
        assert!(offset <= self.spec.size && size <= self.spec.size - offset);
        let (fd, start) = source.map_or((-1, 0), |source| {
            (source.file().as_raw_fd(), source.start())
        });
        let address = self.host().wrapping_add(to_usize(offset)).cast();
        let (prot, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            flags | libc::MAP_FIXED | libc::MAP_NORESERVE,
        );
        // SAFETY: the range lies inside our own mapping, stays readable and writable, and holds no
        // Rust object.
        match unsafe {
            libc::mmap(
                address,
                to_usize(size),
                prot,
                flags,
                fd,
                start.cast_signed(),
            )
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }

    /// What was asked for.
    pub fn spec(&self) -> &RegionSpec {
        &self.spec
    }

    /// The region's first byte in the host.
    #[inline]
    pub fn host(&self) -> *mut u8 {
        self.mapping.as_ptr()
    }

    /// Marks pages dirty, one bit to a page: those from KVM's log, or those of a save that failed.
    pub fn merge_dirty(&self, bitmap: &[u64]) {
        self.mapping.bitmap().merge_dirty(bitmap);
    }
}

/// Whether any of `size` bytes at `address` lie in a region that the guest may not change.
#[inline]
pub fn touches_read_only(memory: &GuestMemory, address: u64, size: u64) -> bool {
    use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};
    let mut fixed = memory
        .iter()
        .filter(|region| MmapRegion::bitmap(region).read_only);
    fixed.any(|region| {
        address <= region.last_addr().0 && region.start_addr().0 < address.saturating_add(size)
    })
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
        let (mut regions, mut views) = (Vec::new(), Vec::new());
        for spec in specs {
            let RegionSpec { base, size, .. } = spec;
            if size == 0 || !(base | size).is_multiple_of(PAGE_SIZE) {
                return Err(Error::Layout);
            }
            let region =
                Region::map(spec, mailboxes.clone()).map_err(|cause| Error::Map { size, cause })?;
            views.push(
                GuestRegionMmap::with_arc(region.mapping.clone(), GuestAddress(base))
                    .ok_or(Error::Layout)?,
            );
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

    #[inline]
    fn find(&self, address: u64) -> Option<(&Region, u64)> {
        self.regions.iter().find_map(|region| {
            let offset = address.wrapping_sub(region.spec.base);
            (offset < region.spec.size).then_some((region, offset))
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
            writable: !region.spec.read_only,
        })
    }

    /// Returns and clears the dirty bits of each region, one bit to a page. The vCPUs must be
    /// paused.
    pub fn take_dirty(&self) -> Vec<Vec<u64>> {
        // A page is marked when it is claimed, so the vCPUs have to claim theirs afresh.
        self.mailboxes
            .iter()
            .for_each(|mailbox| mailbox.post(Mail::Everything, || ()));
        self.regions
            .iter()
            .map(|region| region.mapping.bitmap().take_dirty())
            .collect()
    }

    /// Gives whole pages of RAM back to the host. They read as zeros afterwards, except that a
    /// private file's contents may come back once there have been thousands of discards in it.
    pub fn discard(&self, address: u64, size: u64) -> io::Result<()> {
        let (region, offset) = self.find(address).ok_or(io::ErrorKind::InvalidInput)?;
        let is_ram = region.spec.kind != RegionKind::Device;
        if !is_ram
            || !(address | size).is_multiple_of(PAGE_SIZE)
            || size > region.spec.size - offset
        {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let advise = |advice| {
            // SAFETY: the range lies inside our own mapping, which stays in place and holds no Rust
            // object.
            match unsafe {
                libc::madvise(
                    region.host().wrapping_add(to_usize(offset)).cast(),
                    to_usize(size),
                    advice,
                )
            } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        };
        match region.spec.backing {
            Backing::Anonymous | Backing::HugePages => advise(libc::MADV_DONTNEED)?,
            Backing::File { shared: true, .. } => advise(libc::MADV_REMOVE)?,
            Backing::File { .. } if self.remaps.fetch_add(1, Ordering::Relaxed) >= MAX_REMAPS => {
                advise(libc::MADV_DONTNEED)?;
            }
            // Dropping only the private copy would leave the file's old contents, for every later
            // snapshot to keep.
            Backing::File { .. } => {
                region.remap(offset, size, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, None)?
            }
        }
        region
            .mapping
            .bitmap()
            .mark_dirty(to_usize(offset), to_usize(size));
        Ok(())
    }
}
