//! The translation lookaside buffer, laid out so that translated code can probe it without touching
//! RFLAGS.
//!
//! Each table is direct-mapped by the low 16 bits of the page number. An entry is a number that is
//! *added* to the linear address:
//!
//! - An access hits if `(tag + address) >> 12` is 1, where the entry is that of its last byte. One
//!   that crosses a page therefore misses. The host address is `addend + address - SHIFT`: an
//!   addend's low bits hold the shift count of the test, which saves translated code a register.
//! - A code entry plus the address is a [`CodeAddress`], if the sum is below 2²⁸ and its page has
//!   been numbered.
#![allow(unsafe_code, reason = "entries hold host addresses")]

use std::io;
use std::mem::offset_of;

use rustc_hash::FxHashSet;
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, PAGE_SIZE};

use super::Direction;
use super::code::CodeAddress;
use super::host::HostBytes;
use super::walk::{SHIFT_1G, SHIFT_2M, SHIFT_4M, Translation};
use crate::mapping::LowMapping;
use crate::platform::HostPage;

const ENTRIES: usize = 1 << 16;
/// What an addend holds beyond the distance from the linear to the host address.
pub const SHIFT: u64 = PAGE_SHIFT as u64;
/// A list of filled entries that grows to this is flushed.
const MAX_FILLS: usize = 1 << 17;
/// How many writable entries can lead to host pages of one hash.
const WRITERS: usize = 4;

/// Whose rights an access has. Each has its own tables, so that no change of privilege flushes any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Privilege {
    /// CPL 3.
    User,
    /// Below CPL 3, and the processor's own accesses to system tables.
    Supervisor,
    /// Below CPL 3, with SMAP lifted by RFLAGS.AC.
    SupervisorWithUserData,
}

impl Privilege {
    /// Every privilege, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::User, Self::Supervisor, Self::SupervisorWithUserData];

    /// The number of the table of code entries.
    #[inline]
    pub const fn code_table(self) -> usize {
        !matches!(self, Self::User) as usize
    }
}

/// A table. The padding keeps entries of one index in different sets of the host's caches.
#[repr(C)]
struct Column {
    entries: [u64; ENTRIES],
    padding: [u64; 72],
}

#[repr(C)]
struct Data {
    read: Column,
    write: Column,
    addend: Column,
}

#[repr(C)]
struct Tables {
    data: [Data; 3],
    code: [Column; 2],
    /// For each hash of a host page, the slots that may allow writes to it, plus one.
    writers: [[u32; WRITERS]; ENTRIES],
}

/// The addresses of the tables that code of one privilege probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    /// The tags for reads.
    pub read: u32,
    /// The tags for writes. Where one hits, reading is allowed too.
    pub write: u32,
    /// The addends.
    pub addend: u32,
    /// The code entries.
    pub code: u32,
}

/// The slots that have been filled, so that a flush costs no more than they did. A slot is
/// `table << 16 | index`.
#[derive(Default)]
struct Fills {
    data: Vec<u32>,
    code: Vec<u32>,
    /// The large pages that entries were cut from, as their address plus the logarithm of their
    /// size.
    large_pages: FxHashSet<u64>,
}

/// Which entries a flush drops.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    /// Those that a write to CR3 flushes.
    Local,
    Global,
}

pub(crate) struct Tlb {
    tables: LowMapping<Tables>,
    /// By [`Scope`].
    fills: [Fills; 2],
}

#[inline(always)]
const fn index(address: u64) -> usize {
    (address >> PAGE_SHIFT) as usize % ENTRIES
}

const fn tag(address: u64) -> u64 {
    PAGE_SIZE.wrapping_sub(address & !PAGE_OFFSET)
}

/// A tag with which no address of this index hits.
const fn vacant_tag(index: usize) -> u64 {
    (0x100u64.wrapping_sub(index as u64)) << PAGE_SHIFT
}

/// A code entry that leads every address of this index to page number 0, which no page has.
const fn vacant_code(index: usize) -> u64 {
    ((index as u64) << PAGE_SHIFT).wrapping_neg()
}

const fn slot(table: usize, index: usize) -> u32 {
    (table * ENTRIES + index) as u32
}

/// The table and the index of a [`slot`].
const fn split(slot: u32) -> (usize, usize) {
    (slot as usize / ENTRIES, slot as usize % ENTRIES)
}

/// The table and the index that an element of `Tables::writers` names, unless it is unused.
fn writer(element: u32) -> Option<(usize, usize)> {
    element.checked_sub(1).map(split)
}

/// What `Fills::large_pages` holds for the page of `1 << shift` bytes around `address`.
fn large_page(address: u64, shift: u32) -> u64 {
    let start = address >> shift << shift;
    start | u64::from(shift)
}

impl Data {
    fn vacate(&mut self, index: usize) {
        self.read.entries[index] = vacant_tag(index);
        self.write.entries[index] = vacant_tag(index);
    }

    /// The host page that an entry allows writes to. A vacant entry gives an arbitrary number.
    fn written_page(&self, index: usize) -> u64 {
        self.addend.entries[index]
            .wrapping_sub(SHIFT)
            .wrapping_add(PAGE_SIZE)
            .wrapping_sub(self.write.entries[index])
    }
}

impl Tlb {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the tables are arrays of integers.
        let mut tables = unsafe { LowMapping::<Tables>::zeroed() }?;
        // A tag of zero is vacant for every index but these.
        for data in &mut tables.data {
            for index in 0..3 {
                data.vacate(index);
            }
        }
        Ok(Self {
            tables,
            fills: Default::default(),
        })
    }

    pub fn addresses(&self, privilege: Privilege) -> Option<Addresses> {
        let start = self.tables.low_address()?;
        let data = offset_of!(Tables, data) + privilege as usize * size_of::<Data>();
        let code = offset_of!(Tables, code) + privilege.code_table() * size_of::<Column>();
        let address = |offset: usize| start + offset as u32;
        Some(Addresses {
            read: address(data + offset_of!(Data, read)),
            write: address(data + offset_of!(Data, write)),
            addend: address(data + offset_of!(Data, addend)),
            code: address(code),
        })
    }

    /// The host bytes of an access of 1 to 4,096 bytes, if it lies in one page that has an entry.
    #[inline(always)]
    pub fn lookup(
        &self,
        privilege: Privilege,
        address: u64,
        length: usize,
        direction: Direction,
    ) -> Option<HostBytes> {
        let data = &self.tables.data[privilege as usize];
        let index = index(address.wrapping_add(length as u64).wrapping_sub(1));
        let tag = match direction {
            Direction::Read => data.read.entries[index],
            Direction::Write => data.write.entries[index],
        };
        let hits = tag.wrapping_add(address) >> PAGE_SHIFT == 1;
        if !hits || !(1..=PAGE_SIZE as usize).contains(&length) {
            return None;
        }
        let addend = data.addend.entries[index];
        let host = addend.wrapping_add(address).wrapping_sub(SHIFT);
        // SAFETY: the tag is that of the first byte's page and the index that of the last byte, so
        // they are one page. `insert` made the addend from that page's `HostPage`.
        Some(unsafe { HostBytes::from_raw(host, length) })
    }

    /// Allows reads of the page at `address`, and writes too if that is the `direction`.
    pub fn insert(
        &mut self,
        privilege: Privilege,
        address: u64,
        from: &Translation,
        page: HostPage,
        direction: Direction,
    ) {
        let index = index(address);
        let host = page.0.as_ptr().expose_provenance() as u64;
        let slot = slot(privilege as usize, index);
        let addend = host
            .wrapping_sub(address & !PAGE_OFFSET)
            .wrapping_add(SHIFT);
        let data = &self.tables.data[privilege as usize];
        if data.read.entries[index] != tag(address) || data.addend.entries[index] != addend {
            self.fills_for(address, from).data.push(slot);
            let data = &mut self.tables.data[privilege as usize];
            data.read.entries[index] = tag(address);
            data.write.entries[index] = vacant_tag(index);
            data.addend.entries[index] = addend;
        }
        if direction.is_write() {
            self.add_writer(host, slot);
            self.tables.data[privilege as usize].write.entries[index] = tag(address);
        }
    }

    fn fills_for(&mut self, address: u64, from: &Translation) -> &mut Fills {
        let scope = if from.global {
            Scope::Global
        } else {
            Scope::Local
        };
        let fills = &self.fills[scope as usize];
        if fills.data.len() + fills.code.len() >= MAX_FILLS {
            self.flush(scope);
        }
        let fills = &mut self.fills[scope as usize];
        if from.page_shift != PAGE_SHIFT {
            fills
                .large_pages
                .insert(large_page(address, from.page_shift));
        }
        fills
    }

    fn add_writer(&mut self, host: u64, slot: u32) {
        let writers = &mut self.tables.writers[index(host)];
        if writers.contains(&(slot + 1)) {
            return;
        }
        writers.rotate_right(1);
        let oldest = std::mem::replace(&mut writers[0], slot + 1);
        if let Some((table, at)) = writer(oldest)
            && index(self.tables.data[table].written_page(at)) == index(host)
        {
            self.tables.data[table].write.entries[at] = vacant_tag(at);
        }
    }

    /// Drops every entry that allows writes to a page.
    pub fn revoke_write(&mut self, page: HostPage) {
        let host = page.0.as_ptr().addr() as u64;
        let writers = self.tables.writers[index(host)];
        for (table, at) in writers.into_iter().filter_map(writer) {
            if self.tables.data[table].written_page(at) == host {
                self.tables.data[table].write.entries[at] = vacant_tag(at);
            }
        }
    }

    /// The sum of `address` and its code entry.
    #[inline(always)]
    pub fn lookup_code(&self, privilege: Privilege, address: u64) -> u64 {
        self.tables.code[privilege.code_table()].entries[index(address)].wrapping_add(address)
    }

    pub fn insert_code(
        &mut self,
        privilege: Privilege,
        address: u64,
        from: &Translation,
        at: CodeAddress,
    ) {
        let table = privilege.code_table();
        let fills = self.fills_for(address, from);
        fills.code.push(slot(table, index(address)));
        self.tables.code[table].entries[index(address)] = u64::from(at.get()).wrapping_sub(address);
    }

    /// Prepares for a page to get this number. An untouched entry of the same index would lead to
    /// it.
    pub fn admit_code_page(&mut self, number: u16) {
        for column in &mut self.tables.code {
            if column.entries[usize::from(number)] == 0 {
                column.entries[usize::from(number)] = vacant_code(number.into());
            }
        }
    }

    /// Drops every code entry that leads to the page with this number.
    pub fn remove_code_page(&mut self, number: u16) {
        for fills in &mut self.fills {
            fills.code.retain(|&slot| {
                // One pass vacates the entries and drops their slots, since the list can be long.
                let (table, at) = split(slot);
                let entry = &mut self.tables.code[table].entries[at];
                let leads_to = index(entry.wrapping_sub(vacant_code(at)));
                if leads_to == number.into() {
                    *entry = vacant_code(at);
                }
                *entry != vacant_code(at)
            });
        }
    }

    /// Drops the entries of one 4 KiB page.
    pub fn remove(&mut self, address: u64) {
        let index = index(address);
        for data in &mut self.tables.data {
            if data.read.entries[index] == tag(address) {
                data.vacate(index);
            }
        }
        for column in &mut self.tables.code {
            if column.entries[index] != 0 {
                column.entries[index] = vacant_code(index);
            }
        }
    }

    /// Drops the entries of the page of any size that holds `address`.
    pub fn invalidate(&mut self, address: u64) {
        self.remove(address);
        for shift in [SHIFT_2M, SHIFT_4M, SHIFT_1G] {
            let page = large_page(address, shift);
            let [local, global] = &mut self.fills;
            let was_local = local.large_pages.remove(&page);
            let was_global = global.large_pages.remove(&page);
            if !was_local && !was_global {
                continue;
            }
            if shift == SHIFT_1G {
                return self.flush_all();
            }
            let start = address >> shift << shift;
            for offset in (0..1 << shift).step_by(PAGE_SIZE as usize) {
                self.remove(start + offset);
            }
        }
    }

    pub fn flush(&mut self, scope: Scope) {
        let fills = &mut self.fills[scope as usize];
        for (table, index) in fills.data.drain(..).map(split) {
            self.tables.data[table].vacate(index);
        }
        for (table, index) in fills.code.drain(..).map(split) {
            self.tables.code[table].entries[index] = vacant_code(index);
        }
        fills.large_pages.clear();
    }

    pub fn flush_all(&mut self) {
        self.flush(Scope::Local);
        self.flush(Scope::Global);
    }
}
