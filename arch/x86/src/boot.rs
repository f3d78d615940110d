//! The processor state and the tables with which boot protocols enter a kernel.

use crate::layout::{self, GIB, MIB};
use crate::paging::{PAGE_SIZE, entry};
use crate::registers::{cr0, cr4, efer, gpr};
use crate::segment::{Attributes, DescriptorTable, SegReg, Segment, system_type};
use crate::state::CpuState;

// Linux's boot protocol fixes the first two selectors. PVH and Multiboot accept any.
const CODE_SELECTOR: u16 = 0x10;
const DATA_SELECTOR: u16 = 0x18;
const TSS_SELECTOR: u16 = 0x20;
/// The last byte of the TSS's descriptor, which takes 16 in IA-32e mode.
const GDT_LIMIT: u16 = TSS_SELECTOR + 15;
/// Room for one gate.
const IDT_LIMIT: u16 = 7;
const IDENTITY_MAPPED_GIB: u64 = 4;
const LARGE_PAGE: u64 = 2 * MIB;

/// The mode that a kernel is entered in. Segments are flat, and interrupts are off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryMode {
    /// 32-bit protected mode without paging, for PVH, Multiboot and Linux's 32-bit protocol.
    Protected,
    /// 64-bit mode with the first 4 GiB identity-mapped, for Linux's 64-bit protocol.
    Long,
}

/// Where and how a kernel is entered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The processor's mode.
    pub mode: EntryMode,
    /// The first instruction's physical address.
    pub address: u64,
    /// The protocol's arguments, as indexes from [`gpr`] with their values.
    pub arguments: Vec<(usize, u64)>,
}

impl Entry {
    fn segments(&self) -> [Segment; 3] {
        let code = if self.mode == EntryMode::Long {
            Attributes::CODE64
        } else {
            Attributes::CODE32
        };
        let attributes = Attributes::system(system_type::TSS_BUSY);
        // PVH prescribes a base of 0, and Multiboot leaves it open.
        let base = if self.mode == EntryMode::Long {
            layout::TSS
        } else {
            0
        };
        [
            Segment::flat(CODE_SELECTOR, code),
            Segment::flat(DATA_SELECTOR, Attributes::DATA32),
            Segment {
                base,
                limit: crate::tss::LIMIT,
                selector: TSS_SELECTOR,
                attributes,
            },
        ]
    }

    /// Turns the reset state into the state at this entry.
    pub fn apply(&self, state: &mut CpuState) {
        let [code, data, tss] = self.segments();
        state.segments = [data; 6];
        state[SegReg::Cs] = code;
        state.tr = tss;
        state.gdtr = DescriptorTable {
            base: layout::GDT,
            limit: GDT_LIMIT,
        };
        state.idtr = DescriptorTable {
            base: layout::IDT,
            limit: IDT_LIMIT,
        };
        state.cr0 = cr0::PE | cr0::ET;
        if self.mode == EntryMode::Long {
            state.cr0 |= cr0::PG;
            state.cr3 = layout::PAGE_TABLES.start;
            state.cr4 = cr4::PAE;
            state.efer = efer::LME | efer::LMA;
        }
        state.rip = self.address;
        state.gpr = [0; 16];
        state.gpr[gpr::RSP] = layout::BOOT_STACK;
        for &(register, value) in &self.arguments {
            state.gpr[register] = value;
        }
    }

    /// The tables that [`apply`](Self::apply) refers to, with their addresses. The IDT and the TSS
    /// are all zeros.
    pub fn tables(&self) -> Vec<(u64, Vec<u8>)> {
        let [code, data, tss] = self.segments().map(|segment| segment.descriptor().0);
        let mut tables = vec![(layout::GDT, to_bytes([0, 0, code, data, tss, 0]))];
        if self.mode == EntryMode::Long {
            tables.extend(identity_map());
        }
        tables
    }
}

fn to_bytes(entries: impl IntoIterator<Item = u64>) -> Vec<u8> {
    entries.into_iter().flat_map(u64::to_le_bytes).collect()
}

/// The three levels of page tables, with their addresses. The page directories follow one another.
fn identity_map() -> [(u64, Vec<u8>); 3] {
    const PML4: u64 = layout::PAGE_TABLES.start;
    const PDPT: u64 = PML4 + PAGE_SIZE;
    const DIRECTORIES: u64 = PDPT + PAGE_SIZE;
    const PAGES: u64 = IDENTITY_MAPPED_GIB * GIB / LARGE_PAGE;
    let link = |address| address | entry::PRESENT | entry::WRITABLE;
    let directories = (0..IDENTITY_MAPPED_GIB).map(|gib| link(DIRECTORIES + gib * PAGE_SIZE));
    let pages = (0..PAGES).map(|page| link(page * LARGE_PAGE) | entry::PAGE_SIZE);
    [
        (PML4, to_bytes([link(PDPT)])),
        (PDPT, to_bytes(directories)),
        (DIRECTORIES, to_bytes(pages)),
    ]
}
