//! A small machine in IA-32e mode, whose pages are of every kind that an access can meet.
//!
//! It has no IDT, so each exception stops it with the state of the faulting instruction.
#![allow(
    unsafe_code,
    reason = "the processor reaches memory through raw pointers"
)]

use vmm_emulator::{Attention, BusLock, Cpu, HostPage, Page, Platform};
use vmm_x86::cpuid::{Cpuid, Feature, Vendor};
use vmm_x86::paging::entry::{PRESENT, USER, WRITABLE};
use vmm_x86::registers::{cr0, cr4, efer, xcr0};
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::CpuState;

/// The size of a page.
pub const PAGE: u64 = 4096;
/// The 2 MiB that are mapped lie near the end of the lower half, so that a jump can leave the
/// canonical addresses.
const WINDOW: u64 = (1 << 47) - (64 << 20);
/// Two pages of code.
pub const CODE: u64 = WINDOW + 8 * PAGE;
/// The same again, for writing.
pub const CODE_ALIAS: u64 = WINDOW + 12 * PAGE;
/// Their physical addresses.
pub const CODE_FRAMES: [u64; 2] = [5 * PAGE, 4 * PAGE];
/// A counter that ends loops.
pub const FUEL: u64 = WINDOW + 100 * PAGE;
/// Its physical address.
pub const FUEL_FRAME: u64 = 6 * PAGE;
/// The first of the [`DATA_PAGES`].
pub const DATA: u64 = WINDOW + 32 * PAGE;
/// The physical addresses of those that are memory.
pub const DATA_FRAMES: std::ops::Range<u64> = 7 * PAGE..RAM;
const RAM: u64 = 12 * PAGE;
const OPEN: u64 = PRESENT | WRITABLE | USER;
/// The pages from `DATA` on: two that are neighbours in memory too, one that is not, the
/// supervisor's, a read-only one, a device, and a hole.
pub const DATA_PAGES: [u64; 7] = [
    (8 * PAGE) | OPEN,
    (9 * PAGE) | OPEN,
    (7 * PAGE) | OPEN,
    (10 * PAGE) | PRESENT | WRITABLE,
    (11 * PAGE) | PRESENT | USER,
    RAM | OPEN,
    0,
];

#[repr(C, align(4096))]
struct Ram([u8; RAM as usize]);

/// Devices answer with a digest of all that they have seen, so a lost or repeated access shows.
pub(super) struct Board {
    ram: *mut Ram,
    bus_lock: BusLock,
    pub digest: u64,
}

// SAFETY: the board owns its memory.
unsafe impl Send for Board {}

impl Drop for Board {
    fn drop(&mut self) {
        // SAFETY: the pointer came from a box, and the processor that used it is being dropped.
        drop(unsafe { Box::from_raw(self.ram) });
    }
}

impl Board {
    pub fn ram(&mut self) -> &mut [u8] {
        // SAFETY: the board is borrowed from its processor, which therefore does not run.
        unsafe { &mut (*self.ram).0 }
    }

    fn note(&mut self, address: u64, data: &[u8]) -> u64 {
        for value in data.iter().map(|&byte| byte.into()).chain([address]) {
            self.digest = (self.digest ^ value)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(23);
        }
        self.digest
    }
}

impl Platform for Board {
    fn page(&mut self, address: u64, _: bool) -> Page {
        if address >= RAM {
            return Page::Device;
        }
        // SAFETY: the page is an aligned part of memory that lives as long as the board.
        Page::Memory(unsafe { HostPage::new(self.ram.cast::<u8>().add(address as usize)) })
    }

    fn claim_code(&mut self, _: u64) -> bool {
        true
    }

    fn release_code(&mut self, _: u64) {}

    fn bus_lock(&self) -> BusLock {
        self.bus_lock.clone()
    }

    fn mmio_read(&mut self, address: u64, data: &mut [u8]) {
        let digest = self.note(address, &[]);
        data.copy_from_slice(&digest.to_le_bytes()[..data.len()]);
    }

    fn mmio_write(&mut self, address: u64, data: &[u8]) {
        self.note(address, data);
    }

    fn port_read(&mut self, port: u16, data: &mut [u8]) {
        self.mmio_read(port.into(), data);
    }

    fn port_write(&mut self, port: u16, data: &[u8]) {
        self.note(port.into(), data);
    }

    fn read_msr(&mut self, _: u32) -> Option<u64> {
        None
    }

    fn write_msr(&mut self, _: u32, _: u64) -> bool {
        false
    }

    fn tsc(&mut self) -> u64 {
        self.note(0, &[])
    }

    fn cr8(&mut self) -> u8 {
        0
    }

    fn set_cr8(&mut self, _: u8) {}

    fn acknowledge_interrupt(&mut self) -> Option<u8> {
        None
    }
}

/// A processor in the reset state, on a board of its own.
pub fn processor() -> Cpu {
    let board = Board {
        ram: Box::into_raw(Box::new(Ram([0; _]))),
        bus_lock: BusLock::default(),
        digest: 0,
    };
    // A jump into data can reach any instruction, and these would give the two processors different
    // numbers.
    let mut cpuid = Cpuid::emulated(Vendor::host());
    cpuid.set_feature(Feature::Rdrand, false);
    cpuid.set_feature(Feature::Rdseed, false);
    Cpu::new(cpuid, Box::new(board), Attention::new().unwrap()).unwrap()
}

/// The RAM of a [`processor`].
pub fn ram(cpu: &mut Cpu) -> &mut [u8] {
    cpu.platform_mut::<Board>().ram()
}

/// Writes the page tables, with no accessed or dirty bit.
pub fn map(cpu: &mut Cpu) {
    let mut set = |table: u64, shift: u32, address: u64, entry: u64| {
        let at = table * PAGE + (address >> shift & 511) * 8;
        ram(cpu)[at as usize..][..8].copy_from_slice(&entry.to_le_bytes());
    };
    for (table, shift) in [(0, 39), (1, 30), (2, 21)] {
        // 32-bit code finds the same pages at the low halves of their addresses.
        for window in [WINDOW, WINDOW & 0xffff_ffff] {
            set(table, shift, window, ((table + 1) * PAGE) | OPEN);
        }
    }
    for (page, frame) in (0..).zip(CODE_FRAMES) {
        set(3, 12, CODE + page * PAGE, frame | PRESENT | USER);
        set(3, 12, CODE_ALIAS + page * PAGE, frame | OPEN);
    }
    set(3, 12, FUEL, FUEL_FRAME | OPEN);
    for (page, entry) in (0..).zip(DATA_PAGES) {
        set(3, 12, DATA + page * PAGE, entry);
    }
}

/// The state in which a program starts, but for its registers.
pub fn state(cpuid: &Cpuid, ring: u8) -> CpuState {
    let mut state = CpuState::reset(0);
    state.segments = [Segment::flat(0x10 | u16::from(ring), Attributes::DATA32.with_dpl(ring)); 6];
    state[SegReg::Cs] = Segment::flat(0x8 | u16::from(ring), Attributes::CODE64.with_dpl(ring));
    state.idtr.limit = 0;
    state.gdtr.limit = 0;
    state.cr0 = cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP | cr0::PG;
    state.cr4 = cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::OSXSAVE | cr4::FSGSBASE;
    state.efer = efer::LME | efer::LMA;
    state.xcr0 = cpuid.xcr0_mask() | xcr0::X87;
    state
}
