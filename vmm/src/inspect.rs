//! Reaches guest memory by linear address, as a debugger does: with no rights checked, no bit set and no device touched.

use std::ops::Range;

use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Memory, to_usize};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, PAGE_SIZE, entry, is_canonical};
use vmm_x86::registers::{cr0, cr4, efer};
use vmm_x86::state::CpuState;

/// The physical address that `linear` is mapped to.
pub fn translate(state: &CpuState, memory: &Memory, linear: u64) -> Option<u64> {
    let long = state.efer & efer::LMA != 0;
    if if long {
        !is_canonical(linear)
    } else {
        linear >> 32 != 0
    } {
        return None;
    }
    if state.cr0 & cr0::PG == 0 {
        return Some(linear);
    }
    let wide = state.cr4 & cr4::PAE != 0;
    let (levels, index_bits, mut current) = match (long, wide) {
        (true, _) => (4, 9, state.cr3 | entry::PRESENT),
        (false, true) => (2, 9, state.pdptes[to_usize(linear >> 30)]),
        (false, false) => (2, 10, state.cr3 | entry::PRESENT),
    };
    let mut shift = PAGE_SHIFT;
    for level in (0..levels).rev() {
        (current & entry::PRESENT != 0).then_some(())?;
        shift = PAGE_SHIFT + level * index_bits;
        let place = GuestAddress(
            (current & entry::ADDRESS)
                + (linear >> shift) % (1 << index_bits) * (PAGE_SIZE >> index_bits),
        );
        current = if wide {
            memory.mmap().read_obj(place)
        } else {
            memory.mmap().read_obj::<u32>(place).map(u64::from)
        }
        .ok()?;
        if current & entry::PAGE_SIZE != 0 && (wide || state.cr4 & cr4::PSE != 0) {
            break;
        }
    }
    let offset = (1 << shift) - 1;
    (current & entry::PRESENT != 0).then_some(current & entry::ADDRESS & !offset | linear & offset)
}

/// Calls `access` for each page's part of `length` bytes, and returns how many came before the first failure.
fn by_page(
    state: &CpuState,
    memory: &Memory,
    linear: u64,
    length: usize,
    mut access: impl FnMut(GuestAddress, Range<usize>) -> bool,
) -> usize {
    let mut done = 0;
    while done < length {
        let address = linear.wrapping_add(done as u64);
        let end = length.min(done + to_usize(PAGE_SIZE - (address & PAGE_OFFSET)));
        if !translate(state, memory, address)
            .is_some_and(|physical| access(GuestAddress(physical), done..end))
        {
            break;
        }
        done = end;
    }
    done
}

/// Reads as far as there is memory, and returns the count.
pub fn read(state: &CpuState, memory: &Memory, linear: u64, bytes: &mut [u8]) -> usize {
    by_page(state, memory, linear, bytes.len(), |address, part| {
        memory.mmap().read_slice(&mut bytes[part], address).is_ok()
    })
}

/// Writes as far as there is memory, and returns the count.
pub fn write(state: &CpuState, memory: &Memory, linear: u64, bytes: &[u8]) -> usize {
    by_page(state, memory, linear, bytes.len(), |address, part| {
        memory.mmap().write_slice(&bytes[part], address).is_ok()
    })
}
