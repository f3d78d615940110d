//! Reaches guest memory by linear address, as a debugger does: with no rights checked, no bit set
//! and no device touched.

use std::ops::Range;

use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Memory, to_usize};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, PAGE_SIZE, entry, is_canonical};
use vmm_x86::registers::{cr0, cr4, efer};
use vmm_x86::state::CpuState;

/// The shape of the page tables in the present paging mode.
struct Tables {
    /// An entry that points to the first table.
    root: u64,
    levels: u32,
    /// Whether entries have eight bytes, and not four.
    is_wide: bool,
    has_large_pages: bool,
}

impl Tables {
    fn of(state: &CpuState, linear: u64) -> Self {
        /// Each of PAE's four entries covers 1 GiB.
        const PDPTE_SHIFT: u32 = 30;
        let is_long = state.efer & efer::LMA != 0;
        let is_wide = state.cr4 & cr4::PAE != 0;
        let root = if is_wide && !is_long {
            state.pdptes[to_usize(linear >> PDPTE_SHIFT)]
        } else {
            state.cr3 | entry::PRESENT
        };
        Self {
            root,
            levels: if is_long { 4 } else { 2 },
            is_wide: is_wide || is_long,
            has_large_pages: is_wide || state.cr4 & cr4::PSE != 0,
        }
    }

    fn index_bits(&self) -> u32 {
        if self.is_wide { 9 } else { 10 }
    }

    fn read_entry(&self, memory: &Memory, table: u64, index: u64) -> Option<u64> {
        let memory = memory.mmap();
        if self.is_wide {
            memory.read_obj(GuestAddress(table + index * 8)).ok()
        } else {
            let entry: u32 = memory.read_obj(GuestAddress(table + index * 4)).ok()?;
            Some(entry.into())
        }
    }
}

/// The physical address that `linear` is mapped to.
pub fn translate(state: &CpuState, memory: &Memory, linear: u64) -> Option<u64> {
    let is_valid = if state.efer & efer::LMA != 0 {
        is_canonical(linear)
    } else {
        u32::try_from(linear).is_ok()
    };
    if !is_valid {
        return None;
    }
    if state.cr0 & cr0::PG == 0 {
        return Some(linear);
    }

    let tables = Tables::of(state, linear);
    let mut current = tables.root;
    let mut shift = PAGE_SHIFT;
    for level in (0..tables.levels).rev() {
        if current & entry::PRESENT == 0 {
            return None;
        }
        shift = PAGE_SHIFT + level * tables.index_bits();
        let index = (linear >> shift) % (1 << tables.index_bits());
        current = tables.read_entry(memory, current & entry::ADDRESS, index)?;
        if tables.has_large_pages && current & entry::PAGE_SIZE != 0 {
            break;
        }
    }
    if current & entry::PRESENT == 0 {
        return None;
    }
    let offset_mask = (1 << shift) - 1;
    let page = current & entry::ADDRESS & !offset_mask;
    Some(page | linear & offset_mask)
}

/// The part of an access that lies in one page.
struct Part {
    physical: GuestAddress,
    /// Its bytes within the access.
    range: Range<usize>,
}

/// The part of an access of `length` bytes at `linear` that starts at its byte `done`.
fn part(
    state: &CpuState,
    memory: &Memory,
    linear: u64,
    length: usize,
    done: usize,
) -> Option<Part> {
    if done == length {
        return None;
    }
    let address = linear.wrapping_add(done as u64);
    let left_in_page = to_usize(PAGE_SIZE - (address & PAGE_OFFSET));
    Some(Part {
        physical: GuestAddress(translate(state, memory, address)?),
        range: done..length.min(done + left_in_page),
    })
}

/// Reads as far as there is memory, and returns the count.
pub fn read(state: &CpuState, memory: &Memory, linear: u64, bytes: &mut [u8]) -> usize {
    let mut done = 0;
    while let Some(Part { physical, range }) = part(state, memory, linear, bytes.len(), done) {
        let outcome = memory
            .mmap()
            .read_slice(&mut bytes[range.clone()], physical);
        if outcome.is_err() {
            break;
        }
        done = range.end;
    }
    done
}

/// Writes as far as there is memory, and returns the count.
pub fn write(state: &CpuState, memory: &Memory, linear: u64, bytes: &[u8]) -> usize {
    let mut done = 0;
    while let Some(Part { physical, range }) = part(state, memory, linear, bytes.len(), done) {
        let outcome = memory.mmap().write_slice(&bytes[range.clone()], physical);
        if outcome.is_err() {
            break;
        }
        done = range.end;
    }
    done
}
