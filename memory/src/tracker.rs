//! Per-page records: the dirty bit, and which vCPUs write to a page or cache code from it.
#![allow(
    unsafe_code,
    reason = "the records live in an anonymous mapping, so that untouched ones cost nothing"
)]

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, fence};

use vm_memory::MmapRegion;
use vm_memory::bitmap::{Bitmap, RefSlice, WithBitmapSlice};
use vm_memory::mmap::MmapRegionError;

use crate::mailbox::{Mail, Mailbox};
use crate::spec::RegionSpec;
use crate::units::{MAX_VCPUS, PAGE_SIZE, to_usize};

const PAGE: usize = to_usize(PAGE_SIZE);
const WRITER_BITS: u64 = (1 << MAX_VCPUS) - 1;

const fn writer_bit(vcpu: usize) -> u64 {
    1 << vcpu
}

const fn code_bit(vcpu: usize) -> u64 {
    1 << (MAX_VCPUS + vcpu)
}

/// The indices of the bits that are set.
fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if bits == 0 {
            return None;
        }
        let index = bits.trailing_zeros() as usize;
        bits &= bits - 1;
        Some(index)
    })
}

/// Zeroed words that take up memory only once they are written.
struct LazyWords(MmapRegion);

impl LazyWords {
    fn new(count: usize) -> Result<Self, MmapRegionError> {
        MmapRegion::new(count * size_of::<u64>()).map(Self)
    }

    #[inline]
    fn get(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, readable, writable and zero-filled. It lives as long
        // as `self`, and is reached only through this slice of atomics.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.size() / size_of::<u64>())
        }
    }
}

/// The records of one region. As `vm-memory`'s bitmap, it hears of every write made through that
/// crate.
pub struct PageTracker {
    base: u64,
    pub(crate) read_only: bool,
    dirty: LazyWords,
    claims: LazyWords,
    mailboxes: Arc<[Mailbox]>,
    /// The mapping that the region lies in. It is here because every view of the region keeps its
    /// tracker.
    _memory: MmapRegion,
}

impl PageTracker {
    pub(crate) fn new(
        spec: &RegionSpec,
        mailboxes: Arc<[Mailbox]>,
        memory: MmapRegion,
    ) -> Result<Self, MmapRegionError> {
        let pages = to_usize(spec.size).div_ceil(PAGE);
        let dirty = LazyWords::new(pages.div_ceil(64))?;
        let claims = LazyWords::new(pages)?;
        Ok(Self {
            base: spec.base,
            read_only: spec.read_only,
            dirty,
            claims,
            mailboxes,
            _memory: memory,
        })
    }

    #[inline]
    fn set_dirty(&self, index: usize) {
        let word = &self.dirty.get()[index / 64];
        let bit = 1 << (index % 64);
        if word.load(SeqCst) & bit == 0 {
            word.fetch_or(bit, SeqCst);
        }
    }

    pub(crate) fn take_dirty(&self) -> Vec<u64> {
        let words = self.dirty.get();
        let mut bitmap = vec![0; words.len()];
        for (bits, word) in bitmap.iter_mut().zip(words) {
            // A word that is only read takes up no memory.
            if word.load(SeqCst) != 0 {
                *bits = word.swap(0, SeqCst);
            }
        }
        bitmap
    }

    pub(crate) fn merge_dirty(&self, bitmap: &[u64]) {
        for (word, &bits) in self.dirty.get().iter().zip(bitmap) {
            if bits != 0 {
                word.fetch_or(bits, SeqCst);
            }
        }
    }

    /// Takes the code claims named by the upper half of `claims` away from their holders.
    #[cold]
    fn invalidate(&self, index: usize, claims: u64) {
        let mail = Mail::InvalidateCode(self.base + (index * PAGE) as u64);
        for vcpu in ones(claims >> MAX_VCPUS) {
            // The bit goes after the mail is visible, so a second writer that finds it clear may
            // rely on our mail, and before the mail can be taken, so a claim made in answer to it
            // survives.
            self.mailboxes[vcpu].post_then(mail, || {
                self.claims.get()[index].fetch_and(!code_bit(vcpu), SeqCst);
            });
        }
    }
}

impl<'a> WithBitmapSlice<'a> for PageTracker {
    type S = RefSlice<'a, Self>;
}

impl Bitmap for PageTracker {
    fn mark_dirty(&self, offset: usize, len: usize) {
        if len == 0 {
            return;
        }
        // Orders the write just made before the loads below. A vCPU claims first and reads the code
        // after, so either it sees the new bytes or we see its claim.
        fence(SeqCst);
        let claims = self.claims.get();
        let end = offset.saturating_add(len).div_ceil(PAGE).min(claims.len());
        for (index, word) in claims[..end].iter().enumerate().skip(offset / PAGE) {
            self.set_dirty(index);
            let word = word.load(SeqCst);
            if word & !WRITER_BITS != 0 {
                self.invalidate(index, word);
            }
        }
    }

    fn dirty_at(&self, offset: usize) -> bool {
        let index = offset / PAGE;
        self.dirty
            .get()
            .get(index / 64)
            .is_some_and(|word| word.load(SeqCst) & (1 << (index % 64)) != 0)
    }

    fn slice_at(&self, offset: usize) -> RefSlice<'_, Self> {
        RefSlice::new(self, offset)
    }
}

/// One page of guest memory, as a software vCPU sees it.
///
/// While a vCPU holds a write claim, no other holds a code claim. No call waits for another vCPU. A
/// vCPU's own writes to its own code are its own business: it may hold both claims, and gets no
/// mail about them.
#[derive(Clone, Copy)]
pub struct Page<'a> {
    pub(crate) tracker: &'a PageTracker,
    pub(crate) index: usize,
    pub(crate) host: *mut u8,
    pub(crate) writable: bool,
}

impl Page<'_> {
    /// The page's first byte in the host. It stays valid for as long as the
    /// [`Memory`](crate::Memory) lives.
    #[inline]
    pub fn host(&self) -> *mut u8 {
        self.host
    }

    /// False for ROM, where the guest's writes are to be dropped.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    #[inline]
    fn claims(&self) -> &AtomicU64 {
        &self.tracker.claims.get()[self.index]
    }

    /// Lets `vcpu` write through [`host`](Self::host) until it gets mail that says otherwise.
    ///
    /// Marks the page dirty and invalidates the other vCPUs' code from it. Returns whether `vcpu`
    /// itself holds a code claim.
    #[inline]
    pub fn claim_write(&self, vcpu: usize) -> bool {
        self.tracker.set_dirty(self.index);
        let mut claims = self.claims().load(SeqCst);
        if claims & writer_bit(vcpu) == 0 {
            claims = self.claims().fetch_or(writer_bit(vcpu), SeqCst);
        }
        let others = claims & !WRITER_BITS & !code_bit(vcpu);
        if others != 0 {
            self.tracker.invalidate(self.index, others);
        }
        claims & code_bit(vcpu) != 0
    }

    /// Gives up the write claim of `vcpu`, which has dropped its writable TLB entries for this
    /// page.
    #[inline]
    pub fn release_write(&self, vcpu: usize) {
        self.claims().fetch_and(!writer_bit(vcpu), SeqCst);
    }

    /// Lets `vcpu` cache the code that it reads from this page from now on.
    ///
    /// Returns false while other vCPUs hold write claims, after asking them to let go. The caller
    /// then runs the code without caching it, and tries again later.
    pub fn claim_code(&self, vcpu: usize) -> bool {
        let writers = |claims: u64| claims & WRITER_BITS & !writer_bit(vcpu);
        let claim = |claims| (writers(claims) == 0).then_some(claims | code_bit(vcpu));
        let outcome = self.claims().fetch_update(SeqCst, SeqCst, claim);
        let Err(claims) = outcome else {
            return true;
        };
        let mail = Mail::RevokeWrite(self.tracker.base + (self.index * PAGE) as u64);
        for writer in ones(writers(claims)) {
            self.tracker.mailboxes[writer].post(mail);
        }
        false
    }

    /// Gives up the code claim of `vcpu`, which has dropped its code from this page.
    #[inline]
    pub fn release_code(&self, vcpu: usize) {
        self.claims().fetch_and(!code_bit(vcpu), SeqCst);
    }

    /// Records a write that was just made through [`host`](Self::host) without a claim, as a
    /// device's is.
    pub fn mark_written(&self) {
        self.tracker.mark_dirty(self.index * PAGE, 1);
    }
}
