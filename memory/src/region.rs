//! One region of guest memory and its mapping in the host.
#![allow(
    unsafe_code,
    reason = "guest memory is mapped, and given back to the host"
)]

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use vm_memory::MmapRegion;
use vm_memory::mmap::{MmapRegionBuilder, MmapRegionError};

use crate::mailbox::Mailbox;
use crate::spec::{Backing, RegionSpec};
use crate::tracker::PageTracker;
use crate::units::{PAGE_SIZE, to_usize};

/// KVM gives the guest a large page only where its address and the host's agree below this size.
const LARGE_PAGE: usize = 2 << 20;
const PROTECTION: i32 = libc::PROT_READ | libc::PROT_WRITE;
const ZEROS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

/// What a new mapping shows, as `mmap` takes it.
struct Source {
    flags: i32,
    descriptor: RawFd,
    position: u64,
}

/// A mapped region.
pub struct Region {
    spec: RegionSpec,
    pub(crate) mapping: Arc<MmapRegion<PageTracker>>,
}

impl Region {
    pub(crate) fn map(
        spec: RegionSpec,
        mailboxes: Arc<[Mailbox]>,
    ) -> Result<Self, MmapRegionError> {
        let size = to_usize(spec.size);
        let is_huge = matches!(spec.backing, Backing::HugePages);
        // Huge pages are reserved at once, so that an empty pool is an error now and not a SIGBUS
        // later.
        let flags = if is_huge {
            ZEROS | libc::MAP_HUGETLB | libc::MAP_HUGE_2MB
        } else {
            ZEROS | libc::MAP_NORESERVE
        };
        // Any other mapping needs room in which to find a large page's boundary.
        let slack = if is_huge { 0 } else { LARGE_PAGE };
        let whole = MmapRegion::build(None, size.saturating_add(slack), PROTECTION, flags)?;
        let padding = whole.as_ptr().align_offset(LARGE_PAGE).min(slack);
        let start = whole.as_ptr().wrapping_add(padding);

        let tracker = PageTracker::new(&spec, mailboxes, whole)?;
        let builder = MmapRegionBuilder::new_with_bitmap(size, tracker)
            .with_mmap_prot(PROTECTION)
            .with_mmap_flags(flags);
        // SAFETY: the `size` bytes at `start` lie in `whole`, which the new region owns by way of
        // its tracker.
        let builder = unsafe { builder.with_raw_mmap_pointer(start) };
        let region = Self {
            spec,
            mapping: Arc::new(builder.build()?),
        };
        if let Backing::File {
            file,
            offset,
            shared,
        } = &region.spec.backing
        {
            let sharing = if *shared {
                libc::MAP_SHARED
            } else {
                libc::MAP_PRIVATE
            };
            region
                .map_file(file, *offset, sharing)
                .map_err(MmapRegionError::Mmap)?;
        }
        Ok(region)
    }

    /// Lays the file over the start of the region. Touching a mapping beyond a file's end would
    /// raise SIGBUS.
    fn map_file(&self, mut file: &File, position: u64, flags: i32) -> io::Result<()> {
        let file_size = file.seek(SeekFrom::End(0))?;
        let available = file_size.saturating_sub(position);
        let size = available.next_multiple_of(PAGE_SIZE).min(self.spec.size);
        self.remap(
            0,
            size,
            Source {
                flags,
                descriptor: file.as_raw_fd(),
                position,
            },
        )
    }

    /// Lays a mapping of zeros over part of the region.
    pub(crate) fn map_zeros(&self, offset: u64, size: u64) -> io::Result<()> {
        self.remap(
            offset,
            size,
            Source {
                flags: ZEROS,
                descriptor: -1,
                position: 0,
            },
        )
    }

    /// The host's address of a part of the region, which must lie inside it.
    fn address_of(&self, offset: u64, size: u64) -> *mut libc::c_void {
        assert!(offset <= self.spec.size && size <= self.spec.size - offset);
        self.host().wrapping_add(to_usize(offset)).cast()
    }

    fn remap(&self, offset: u64, size: u64, source: Source) -> io::Result<()> {
        let address = self.address_of(offset, size);
        let size = to_usize(size);
        let flags = source.flags | libc::MAP_FIXED | libc::MAP_NORESERVE;
        let descriptor = source.descriptor;
        let position = source.position.cast_signed();
        // SAFETY: the range lies inside our own mapping, stays readable and writable, and holds no
        // Rust object.
        let mapped = unsafe { libc::mmap(address, size, PROTECTION, flags, descriptor, position) };
        if mapped == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }

    /// Frees the pages of part of the region, by `MADV_DONTNEED` or `MADV_REMOVE`.
    pub(crate) fn advise(&self, offset: u64, size: u64, advice: i32) -> io::Result<()> {
        let address = self.address_of(offset, size);
        // SAFETY: the range lies inside our own mapping, which stays in place and holds no Rust
        // object.
        let result = unsafe { libc::madvise(address, to_usize(size), advice) };
        if result != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }

    /// What was asked for.
    #[inline]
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
