//! The page walker: 32-bit, PAE and 4-level paging (SDM vol. 3, chapter 4).

use vmm_x86::cpuid::Feature;
use vmm_x86::exception;
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT, entry, fault, is_canonical};
use vmm_x86::registers::{cr0, cr4, efer};

use super::host::HostBytes;
use super::tlb::Privilege;
use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::platform::Page;

/// What an address is translated for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Fetch,
    /// A look that needs no rights and leaves no trace.
    Debug,
}

/// Where a linear address leads.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Translation {
    pub physical: u64,
    /// The base-2 logarithm of the page's size.
    pub page_shift: u32,
    pub global: bool,
}

/// The bits from `low` up to, but without, `high`.
const fn bits(low: u32, high: u32) -> u64 {
    (1 << high) - (1 << low)
}

impl Cpu {
    /// The guest-physical address that a linear one maps to, whatever the rights. The guest cannot tell.
    pub fn translate(&mut self, linear: u64) -> Option<u64> {
        let valid = is_canonical(linear) && (self.is_ia32e() || linear <= u32::MAX.into());
        valid
            .then(|| self.walk(linear, Privilege::Supervisor, Access::Debug).ok())
            .flatten()
            .map(|to| to.physical)
    }

    /// Like [`walk`](Self::walk), but a failure is a page fault.
    pub(crate) fn walk_or_fault(
        &mut self,
        linear: u64,
        by: Privilege,
        access: Access,
    ) -> Result<Translation, Fault> {
        self.walk(linear, by, access).map_err(|mut code| {
            let tells_fetches = self.state.cr4 & cr4::SMEP != 0
                || self.state.cr4 & cr4::PAE != 0 && self.state.efer & efer::NXE != 0;
            code |= match access {
                Access::Write => fault::WRITE,
                Access::Fetch if tells_fetches => fault::FETCH,
                _ => 0,
            };
            self.fault_address = linear;
            self.tlb.remove(linear);
            Fault::with_code(
                exception::PF,
                if by == Privilege::User {
                    code | fault::USER
                } else {
                    code
                },
            )
        })
    }

    /// Translates an address and sets the accessed and dirty bits. The error holds a page fault's P and RSVD bits.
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
        // Another processor may change an entry between our read and our update. The bound keeps that from holding
        // this one: the last try does without the update.
        for _ in 0..1000 {
            if let (translation, true) = self.walk_once(linear, by, access)? {
                return Ok(translation);
            }
        }
        self.walk_once(linear, by, access)
            .map(|(translation, _)| translation)
    }

    /// Also returns whether every entry that needed an update got it.
    fn walk_once(
        &mut self,
        linear: u64,
        by: Privilege,
        access: Access,
    ) -> Result<(Translation, bool), u32> {
        const RESERVED: u32 = fault::PRESENT | fault::RESERVED;
        let (long, pae) = (
            self.state.efer & efer::LMA != 0,
            self.state.cr4 & cr4::PAE != 0,
        );
        let address_bits = self.cpuid.physical_address_bits();
        let mut reserved = bits(address_bits, if long { 52 } else { 63 });
        if self.state.efer & efer::NXE == 0 {
            reserved |= entry::EXECUTE_DISABLE;
        }
        let (mut table, mut shift, size, index_bits) = if long {
            (self.state.cr3 & entry::ADDRESS, 39, 8, 9)
        } else if pae {
            let pointer = self.state.pdptes[(linear >> 30) as usize % 4];
            if pointer & entry::PRESENT == 0 {
                return Err(0);
            }
            (pointer & entry::ADDRESS, 21, 8, 9)
        } else {
            (self.state.cr3 & 0xffff_f000, 22, 4, 10)
        };

        // Only a walk that succeeds marks its entries.
        let (mut rights, mut no_execute, mut unmarked, mut count) =
            (u64::MAX, 0, [(0, 0, 0); 4], 0);
        loop {
            let place = table + (linear >> shift & bits(0, index_bits)) * size as u64;
            let value = self.read_entry(place, size);
            if value & entry::PRESENT == 0 {
                return Err(0);
            }
            let large = shift != PAGE_SHIFT
                && value & entry::PAGE_SIZE != 0
                && (size == 8 || self.has_pse());
            let reserved_here = match (large, shift) {
                (_, 39) if self.is_amd() => entry::PAGE_SIZE | entry::GLOBAL,
                (false, _) => 0,
                (true, 22) => bits(13 + self.pse36_bits(), 22),
                (true, 21) => bits(13, 21),
                (true, 30) if self.cpuid.has(Feature::Page1Gb) => bits(13, 30),
                (true, _) => entry::PAGE_SIZE,
            };
            if value & (reserved | reserved_here) != 0 {
                return Err(RESERVED);
            }
            rights &= value;
            no_execute |= value & entry::EXECUTE_DISABLE;
            let last = large || shift == PAGE_SHIFT;
            if last && !self.permits(rights, no_execute != 0, by, access) {
                return Err(fault::PRESENT);
            }
            let marks = entry::ACCESSED
                | if last && access == Access::Write {
                    entry::DIRTY
                } else {
                    0
                };
            if value & marks != marks && access != Access::Debug {
                unmarked[count] = (place, value, marks);
                count += 1;
            }
            if last {
                let updated = unmarked[..count]
                    .iter()
                    .all(|&(place, value, marks)| self.mark_entry(place, size, value, marks));
                let high = if shift == 22 {
                    (value & bits(13, 21)) << 19
                } else {
                    0
                };
                let physical =
                    value & entry::ADDRESS & !bits(0, shift) | high | linear & bits(0, shift);
                let global = value & entry::GLOBAL != 0 && self.state.cr4 & cr4::PGE != 0;
                return Ok((
                    Translation {
                        physical,
                        page_shift: shift,
                        global,
                    },
                    updated,
                ));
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
        let (user_page, writable) = (rights & entry::USER != 0, rights & entry::WRITABLE != 0);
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

    /// Sets bits in an entry, unless it has changed from `value` in another way. One entry may serve two levels.
    fn mark_entry(&mut self, place: u64, size: usize, value: u64, marks: u64) -> bool {
        self.note_write(place, size);
        match self.platform.page(place & !PAGE_OFFSET, true) {
            Page::Memory(page) => {
                let found =
                    HostBytes::in_page(page, place, size).compare_exchange(value, value | marks);
                found == value || found == value | marks
            }
            Page::Device => true,
        }
    }

    /// Reads the four entries that PAE paging starts from (SDM vol. 3, 4.4.1).
    pub(crate) fn read_pdptes(&mut self, cr3: u64) -> Result<[u64; 4], Fault> {
        let reserved = u64::MAX << self.cpuid.physical_address_bits() | bits(1, 3) | bits(5, 9);
        let entries = [0, 8, 16, 24].map(|offset| self.read_entry((cr3 & 0xffff_ffe0) + offset, 8));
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
