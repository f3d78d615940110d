//! The pages that code is cached from, and how writes to them are noticed.
//!
//! Such a page has no writable TLB entry, so the processor's own writes come here. The platform
//! reports all others.

use rustc_hash::FxHashMap;
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, PAGE_SIZE, is_canonical};

use super::host::HostBytes;
use super::walk::Access;
use crate::cpu::Cpu;
use crate::platform::{HostPage, Page};

/// After this many writes beside its code, a page is dropped: it may have become data.
const WRITES_BESIDE_CODE: u32 = 1000;

/// No code is cached within this distance of the addresses that are not canonical, so no shorter
/// jump from cached code can reach them.
pub const CANONICAL_MARGIN: u64 = 16 << 20;

/// A byte of cached code: the number of its page, and its offset.
///
/// A number stands for one physical page with unchanged code. It is not used again within a
/// generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodeAddress(u32);

impl CodeAddress {
    const BITS: u32 = 16 + PAGE_SHIFT;

    /// No code: no page has the number zero.
    pub const NONE: Self = Self(0);

    /// The reverse of [`key`](Self::key).
    #[inline]
    pub fn from_key(key: u32) -> (Self, u8) {
        (Self(key % (1 << Self::BITS)), (key >> Self::BITS) as u8)
    }

    /// The number that a code entry of the TLB leads to.
    #[inline]
    pub fn get(self) -> u32 {
        self.0
    }

    /// The offset in the page.
    #[inline]
    pub fn offset(self) -> u32 {
        self.0 & PAGE_OFFSET as u32
    }

    /// Another byte of the same page.
    #[inline]
    pub fn with_offset(self, offset: u32) -> Self {
        Self(self.0 - self.offset() + (offset & PAGE_OFFSET as u32))
    }

    /// A key for a cache that holds up to 16 variants of the code here.
    #[inline]
    pub fn key(self, variant: u8) -> u32 {
        self.0 | u32::from(variant) << Self::BITS
    }

    fn number(self) -> usize {
        self.0 as usize >> PAGE_SHIFT
    }
}

struct CodePage {
    physical: u64,
    host: HostPage,
    /// One bit for each byte that has been decoded.
    decoded: [u64; PAGE_SIZE as usize / 64],
    writes: u32,
}

/// The words of a page's bitmap that hold `length` bytes from `offset`, each with the bits of those
/// bytes.
fn bitmap_masks(offset: usize, length: usize) -> impl Iterator<Item = (usize, u64)> {
    let end = (offset + length).min(PAGE_SIZE as usize);
    (offset / 64..end.div_ceil(64)).map(move |word| {
        let below = |limit: usize| {
            let count = limit.saturating_sub(word * 64).min(64);
            ((1u128 << count) - 1) as u64
        };
        (word, below(end) & !below(offset))
    })
}

/// Whether code is cached from a page that is about to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AfterWrite {
    /// It is, so the next write must be noticed too.
    CodeRemains,
    NoCode,
}

#[derive(Default)]
pub(crate) struct CodePages {
    /// The page with number n is at n - 1.
    pages: Vec<Option<Box<CodePage>>>,
    numbers: FxHashMap<u64, u16>,
    generation: u64,
}

impl CodePages {
    fn page_mut(&mut self, number: usize) -> Option<&mut CodePage> {
        self.pages.get_mut(number.wrapping_sub(1))?.as_deref_mut()
    }
}

impl Cpu {
    /// Where the code at a linear address lies, if it can be fetched and cached. It cannot where a
    /// fetch would fault, nor in a page with a breakpoint, nor while another processor may write
    /// there.
    #[inline]
    pub fn locate_code(&mut self, linear: u64) -> Option<CodeAddress> {
        match self.cached_code(linear) {
            Some(at) => Some(at),
            None => self.fill_code(linear),
        }
    }

    /// What the TLB knows of [`locate_code`](Self::locate_code)'s answer.
    #[inline]
    pub fn cached_code(&self, linear: u64) -> Option<CodeAddress> {
        let sum = self.tlb.lookup_code(self.derived.privilege, linear);
        let number = sum >> PAGE_SHIFT;
        let is_numbered = number.wrapping_sub(1) < self.code.pages.len() as u64;
        is_numbered.then_some(CodeAddress(sum as u32))
    }

    #[inline(never)]
    fn fill_code(&mut self, linear: u64) -> Option<CodeAddress> {
        let in_page = |address: u64| address >> PAGE_SHIFT == linear >> PAGE_SHIFT;
        let inside = is_canonical(linear.wrapping_sub(CANONICAL_MARGIN))
            && is_canonical(linear.wrapping_add(CANONICAL_MARGIN));
        let debuggers = self.breakpoints.iter().copied();
        let mut breakpoints = debuggers.chain(self.instruction_breakpoints());
        if !inside || breakpoints.any(in_page) {
            return None;
        }
        let translation = self
            .walk(linear, self.derived.privilege, Access::Fetch)
            .ok()?;
        let physical = translation.physical & !PAGE_OFFSET;
        let number = match self.code.numbers.get(&physical) {
            Some(&number) => number,
            None => self.add_code_page(physical)?,
        };
        let at = CodeAddress(u32::from(number) << PAGE_SHIFT).with_offset(linear as u32);
        self.tlb
            .insert_code(self.derived.privilege, linear, &translation, at);
        Some(at)
    }

    fn add_code_page(&mut self, physical: u64) -> Option<u16> {
        let Page::Memory(host) = self.platform.page(physical, false) else {
            return None;
        };
        if self.code.pages.len() == u16::MAX.into() {
            self.invalidate_all_code();
        }
        if !self.platform.claim_code(physical) {
            return None;
        }
        self.tlb.revoke_write(host);
        self.code.pages.push(Some(Box::new(CodePage {
            physical,
            host,
            decoded: [0; _],
            writes: 0,
        })));
        let number = self.code.pages.len() as u16;
        self.tlb.admit_code_page(number);
        self.code.numbers.insert(physical, number);
        Some(number)
    }

    /// Changes when page numbers start again from 1, which makes every [`CodeAddress`] meaningless.
    #[inline]
    pub fn code_generation(&self) -> u64 {
        self.code.generation
    }

    /// Whether the page of `at` still holds the code that it did when it was numbered.
    pub fn is_live(&mut self, at: CodeAddress) -> bool {
        self.code.page_mut(at.number()).is_some()
    }

    /// Copies code from `at`, up to the end of its page, and returns the count. A page that is gone
    /// gives none.
    pub(crate) fn read_code(&mut self, at: CodeAddress, bytes: &mut [u8]) -> usize {
        let Some(page) = self.code.page_mut(at.number()) else {
            return 0;
        };
        let source = HostBytes::in_page(page.host, at.offset().into(), bytes.len());
        source.read(&mut bytes[..source.len()]);
        source.len()
    }

    /// Records that a cache depends on these bytes.
    pub(crate) fn mark_decoded(&mut self, at: CodeAddress, length: usize) {
        if let Some(page) = self.code.page_mut(at.number()) {
            for (word, mask) in bitmap_masks(at.offset() as usize, length) {
                page.decoded[word] |= mask;
            }
        }
    }

    /// Prepares for a write within one physical page.
    #[inline]
    pub(crate) fn note_write(&mut self, physical: u64, length: usize) -> AfterWrite {
        let Some(&number) = self.code.numbers.get(&(physical & !PAGE_OFFSET)) else {
            return AfterWrite::NoCode;
        };
        let Some(page) = self.code.page_mut(number.into()) else {
            return AfterWrite::NoCode;
        };
        page.writes += 1;
        let mut masks = bitmap_masks((physical & PAGE_OFFSET) as usize, length);
        let beside_code = masks.all(|(word, mask)| page.decoded[word] & mask == 0);
        if beside_code && page.writes < WRITES_BESIDE_CODE {
            return AfterWrite::CodeRemains;
        }
        self.invalidate_code(physical);
        AfterWrite::NoCode
    }

    /// Whether code from the page that holds a guest-physical address is cached.
    pub(crate) fn has_code(&self, physical: u64) -> bool {
        self.code.numbers.contains_key(&(physical & !PAGE_OFFSET))
    }

    /// Drops the code cached from the page that holds a guest-physical address.
    pub fn invalidate_code(&mut self, physical: u64) {
        if let Some(number) = self.code.numbers.remove(&(physical & !PAGE_OFFSET)) {
            self.code.pages[usize::from(number) - 1] = None;
            self.tlb.remove_code_page(number);
            self.platform.release_code(physical & !PAGE_OFFSET);
            self.leave_block = true;
        }
    }

    /// Drops all cached code and all TLB entries.
    pub fn invalidate_all_code(&mut self) {
        for page in self.code.pages.drain(..).flatten() {
            self.platform.release_code(page.physical);
        }
        self.code.numbers.clear();
        self.code.generation += 1;
        self.forget_memory();
    }

    /// Stops writing to the page that holds a guest-physical address until the platform has been
    /// asked for it again.
    pub fn revoke_write(&mut self, physical: u64) {
        if let Page::Memory(host) = self.platform.page(physical & !PAGE_OFFSET, false) {
            self.tlb.revoke_write(host);
        }
    }

    /// Drops all TLB entries, so that the platform is asked for each page again.
    pub fn forget_memory(&mut self) {
        self.tlb.flush_all();
        self.leave_block = true;
    }
}
