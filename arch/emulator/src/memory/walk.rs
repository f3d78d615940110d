//! The page walker: 32-bit, PAE and 4-level paging (SDM vol. 3, chapter 4).

use vmm_x86::cpuid::Feature;
use vmm_x86::exception;
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, entry, fault, is_canonical};
use vmm_x86::registers::{cr0, cr4, efer};

use super::Direction;
use super::host::HostBytes;
use super::tlb::Privilege;
use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::platform::Page;

// The base-2 logarithm of what one entry maps, for each level above the last.
pub(super) const SHIFT_2M: u32 = 21;
pub(super) const SHIFT_4M: u32 = 22;
pub(super) const SHIFT_1G: u32 = 30;
const SHIFT_512G: u32 = 39;
/// The lowest bit of a large page's entry beyond its flags, of which PAT is the last.
const LARGE_ADDRESS: u32 = 13;

/// A page fault's P and RSVD bits, for an entry that is not present.
const NOT_PRESENT: u32 = 0;
/// The same, for an entry with a reserved bit set.
const RESERVED: u32 = fault::PRESENT | fault::RESERVED;

/// How often a walk starts again because another processor has changed an entry.
const MAX_RETRIES: usize = 1000;

/// What an address is translated for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Fetch,
    /// A look that needs no rights and leaves no trace.
    Debug,
}

impl From<Direction> for Access {
    #[inline]
    fn from(direction: Direction) -> Self {
        match direction {
            Direction::Read => Self::Read,
            Direction::Write => Self::Write,
        }
    }
}

/// Where a linear address leads.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Translation {
    pub physical: u64,
    /// The base-2 logarithm of the page's size.
    pub page_shift: u32,
    pub global: bool,
}

/// Where a walk starts, and the shape of its tables.
struct Root {
    table: u64,
    /// The base-2 logarithm of what an entry of that table maps.
    shift: u32,
    entry_size: usize,
    index_bits: u32,
}

/// An entry that lacks its accessed or dirty bit.
#[derive(Clone, Copy, Default)]
struct Unmarked {
    place: u64,
    value: u64,
    marks: u64,
}

/// What came of setting accessed and dirty bits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Marking {
    Done,
    /// Another processor has changed an entry since it was read.
    Overtaken,
}

/// The bits from `low` up to, but without, `high`.
const fn bits(low: u32, high: u32) -> u64 {
    (1 << high) - (1 << low)
}

impl Cpu {
    /// The guest-physical address that a linear one maps to, whatever the rights. The guest cannot
    /// tell.
    pub fn translate(&mut self, linear: u64) -> Option<u64> {
        let valid = is_canonical(linear) && (self.is_ia32e() || linear <= u32::MAX.into());
        if !valid {
            return None;
        }
        let translation = self.walk(linear, Privilege::Supervisor, Access::Debug);
        translation.ok().map(|to| to.physical)
    }

    /// Like [`walk`](Self::walk), but a failure is a page fault.
    pub(crate) fn walk_or_fault(
        &mut self,
        linear: u64,
        by: Privilege,
        access: Access,
    ) -> Result<Translation, Fault> {
        let mut code = match self.walk(linear, by, access) {
            Ok(translation) => return Ok(translation),
            Err(code) => code,
        };
        let has_no_execute = self.state.cr4 & cr4::PAE != 0 && self.state.efer & efer::NXE != 0;
        let tells_fetches = self.state.cr4 & cr4::SMEP != 0 || has_no_execute;
        code |= match access {
            Access::Write => fault::WRITE,
            Access::Fetch if tells_fetches => fault::FETCH,
            _ => 0,
        };
        if by == Privilege::User {
            code |= fault::USER;
        }
        self.fault_address = linear;
        self.tlb.remove(linear);
        Err(Fault::with_code(exception::PF, code))
    }

    /// Translates an address and sets the accessed and dirty bits. The error holds a page fault's P
    /// and RSVD bits.
    #[inline]
    pub(crate) fn walk(
        &mut self,
        linear: u64,
        by: Privilege,
        access: Access,
    ) -> Result<Translation, u32> {
        if self.state.cr0 & cr0::PG == 0 {
            return Ok(Translation {
                physical: linear,
                page_shift: PAGE_SHIFT,
                global: false,
            });
        }
        // Another processor may change an entry between our read and our update. The bound keeps
        // that from holding this one: the last try does without the update.
        for _ in 0..MAX_RETRIES {
            let (translation, marking) = self.walk_once(linear, by, access)?;
            if marking == Marking::Done {
                return Ok(translation);
            }
        }
        let (translation, _) = self.walk_once(linear, by, access)?;
        Ok(translation)
    }

    /// The first table for `linear` in the current paging mode.
    #[inline(always)]
    fn root(&self, linear: u64) -> Result<Root, u32> {
        if self.state.efer & efer::LMA != 0 {
            Ok(Root {
                table: self.state.cr3 & entry::ADDRESS,
                shift: SHIFT_512G,
                entry_size: 8,
                index_bits: 9,
            })
        } else if self.state.cr4 & cr4::PAE != 0 {
            let pointer = self.state.pdptes[(linear >> SHIFT_1G) as usize % 4];
            if pointer & entry::PRESENT == 0 {
                return Err(NOT_PRESENT);
            }
            Ok(Root {
                table: pointer & entry::ADDRESS,
                shift: SHIFT_2M,
                entry_size: 8,
                index_bits: 9,
            })
        } else {
            Ok(Root {
                table: self.state.cr3 & bits(PAGE_SHIFT, 32),
                shift: SHIFT_4M,
                entry_size: 4,
                index_bits: 10,
            })
        }
    }

    /// The bits that are reserved in the entries of every level.
    #[inline(always)]
    fn reserved_everywhere(&self) -> u64 {
        let long = self.state.efer & efer::LMA != 0;
        let end = if long { 52 } else { 63 };
        let mut reserved = bits(self.cpuid.physical_address_bits(), end);
        if self.state.efer & efer::NXE == 0 {
            reserved |= entry::EXECUTE_DISABLE;
        }
        reserved
    }

    /// The further bits that are reserved in an entry of one level, which may map a large page.
    #[inline(always)]
    fn reserved_at(&self, shift: u32, large: bool) -> u64 {
        match shift {
            SHIFT_512G if self.is_amd() => entry::PAGE_SIZE | entry::GLOBAL,
            _ if !large => 0,
            SHIFT_4M => bits(LARGE_ADDRESS + self.pse36_bits(), SHIFT_4M),
            SHIFT_2M => bits(LARGE_ADDRESS, SHIFT_2M),
            SHIFT_1G if self.cpuid.has(Feature::Page1Gb) => bits(LARGE_ADDRESS, SHIFT_1G),
            _ => entry::PAGE_SIZE,
        }
    }

    /// Where `linear` leads, given the entry that maps its page of `1 << shift` bytes.
    #[inline(always)]
    fn translation(&self, linear: u64, value: u64, shift: u32) -> Translation {
        let in_page = bits(0, shift);
        let mut frame = value & entry::ADDRESS & !in_page;
        if shift == SHIFT_4M {
            // PSE-36 keeps bits 32 to 39 of the address here.
            frame |= (value & bits(LARGE_ADDRESS, 21)) << (32 - LARGE_ADDRESS);
        }
        Translation {
            physical: frame | linear & in_page,
            page_shift: shift,
            global: value & entry::GLOBAL != 0 && self.state.cr4 & cr4::PGE != 0,
        }
    }

    fn walk_once(
        &mut self,
        linear: u64,
        by: Privilege,
        access: Access,
    ) -> Result<(Translation, Marking), u32> {
        let reserved = self.reserved_everywhere();
        let Root {
            mut table,
            mut shift,
            entry_size,
            index_bits,
        } = self.root(linear)?;
        let mut rights = u64::MAX;
        let mut no_execute = 0;
        // Only a walk that succeeds marks its entries.
        let mut unmarked = [Unmarked::default(); 4];
        let mut count = 0;
        loop {
            let index = linear >> shift & bits(0, index_bits);
            let place = table + index * entry_size as u64;
            let value = self.read_entry(place, entry_size);
            if value & entry::PRESENT == 0 {
                return Err(NOT_PRESENT);
            }
            let large = shift != PAGE_SHIFT
                && value & entry::PAGE_SIZE != 0
                && (entry_size == 8 || self.has_pse());
            if value & (reserved | self.reserved_at(shift, large)) != 0 {
                return Err(RESERVED);
            }

            rights &= value;
            no_execute |= value & entry::EXECUTE_DISABLE;
            let last = large || shift == PAGE_SHIFT;
            if last && !self.permits(rights, no_execute != 0, by, access) {
                return Err(fault::PRESENT);
            }

            let mut marks = entry::ACCESSED;
            if last && access == Access::Write {
                marks |= entry::DIRTY;
            }
            if value & marks != marks && access != Access::Debug {
                unmarked[count] = Unmarked {
                    place,
                    value,
                    marks,
                };
                count += 1;
            }
            if last {
                let marking = self.mark_entries(&unmarked[..count], entry_size);
                return Ok((self.translation(linear, value, shift), marking));
            }
            table = value & entry::ADDRESS;
            shift -= index_bits;
        }
    }

    fn has_pse(&self) -> bool {
        self.state.cr4 & cr4::PSE != 0
    }

    /// How many address bits beyond 32 a 4 MiB page has.
    fn pse36_bits(&self) -> u32 {
        if self.cpuid.has(Feature::Pse36) {
            self.cpuid.physical_address_bits().min(40) - 32
        } else {
            0
        }
    }

    /// SDM vol. 3, 4.6.1.
    #[inline]
    fn permits(&self, rights: u64, no_execute: bool, by: Privilege, access: Access) -> bool {
        let user_page = rights & entry::USER != 0;
        let writable = rights & entry::WRITABLE != 0;
        match (access, by) {
            (Access::Debug, _) => true,
            (Access::Fetch, _) if no_execute => false,
            (_, Privilege::User) => user_page && (writable || access != Access::Write),
            (Access::Fetch, _) => !user_page || self.state.cr4 & cr4::SMEP == 0,
            (_, Privilege::Supervisor) if user_page && self.state.cr4 & cr4::SMAP != 0 => false,
            _ => writable || access != Access::Write || self.state.cr0 & cr0::WP == 0,
        }
    }

    /// A paging structure outside memory reads as all ones, like an open bus.
    #[inline]
    fn read_entry(&mut self, place: u64, size: usize) -> u64 {
        match self.platform.page(place & !PAGE_OFFSET, false) {
            Page::Memory(page) => HostBytes::in_page(page, place, size).load(),
            Page::Device => crate::operand::mask(size),
        }
    }

    /// Marks entries of `size` bytes, up to the first that has changed in another way.
    #[inline]
    fn mark_entries(&mut self, entries: &[Unmarked], size: usize) -> Marking {
        for &Unmarked {
            place,
            value,
            marks,
        } in entries
        {
            self.note_write(place, size);
            let Page::Memory(page) = self.platform.page(place & !PAGE_OFFSET, true) else {
                continue;
            };
            let marked = value | marks;
            let found = HostBytes::in_page(page, place, size).compare_exchange(value, marked);
            // One entry may serve two levels, and so be marked already.
            if found != value && found != marked {
                return Marking::Overtaken;
            }
        }
        Marking::Done
    }

    /// Reads the four entries that PAE paging starts from (SDM vol. 3, 4.4.1).
    pub(crate) fn read_pdptes(&mut self, cr3: u64) -> Result<[u64; 4], Fault> {
        let reserved = u64::MAX << self.cpuid.physical_address_bits() | bits(1, 3) | bits(5, 9);
        let table = cr3 & bits(5, 32);
        let entries = [0, 8, 16, 24].map(|offset| self.read_entry(table + offset, 8));
        let invalid = entries
            .iter()
            .any(|value| value & entry::PRESENT != 0 && value & reserved != 0);
        if invalid {
            Err(Fault::GP0)
        } else {
            Ok(entries)
        }
    }
}
