//! The least machine that a processor can run in: RAM from address zero, and buses with nothing on
//! them.
#![allow(unsafe_code, reason = "RAM is shared with the processor by pointer")]

use std::alloc::{self, Layout};
use std::io;

use vmm_emulator::{Attention, BusLock, Cpu, HostPage, Page, Platform};
use vmm_x86::cpuid::Cpuid;

/// The size of RAM.
pub const RAM: usize = 2 << 20;
const LAYOUT: Layout = Layout::new::<[AlignedPage; RAM / 4096]>();

#[repr(C, align(4096))]
struct AlignedPage([u8; 4096]);

struct Bare {
    ram: *mut u8,
    bus_lock: BusLock,
}

// SAFETY: it owns the memory that it points to.
unsafe impl Send for Bare {}

impl Drop for Bare {
    fn drop(&mut self) {
        // SAFETY: `processor` allocated it so, and the processor that used it is being dropped.
        unsafe { alloc::dealloc(self.ram, LAYOUT) };
    }
}

/// A processor in the reset state, with zeroed RAM.
pub fn processor(cpuid: Cpuid) -> io::Result<Cpu> {
    // SAFETY: the layout is not empty.
    let ram = unsafe { alloc::alloc_zeroed(LAYOUT) };
    if ram.is_null() {
        alloc::handle_alloc_error(LAYOUT);
    }
    let bare = Bare {
        ram,
        bus_lock: BusLock::default(),
    };
    Cpu::new(cpuid, Box::new(bare), Attention::new()?)
}

/// The RAM of a [`processor`].
pub fn ram(cpu: &mut Cpu) -> &mut [u8] {
    // SAFETY: the memory lives as long as the processor, which cannot run while it is borrowed.
    unsafe { std::slice::from_raw_parts_mut(cpu.platform_mut::<Bare>().ram, RAM) }
}

impl Platform for Bare {
    fn page(&mut self, address: u64, _: bool) -> Page {
        match usize::try_from(address) {
            // SAFETY: the address is that of a whole page of RAM, which lives as long as the
            // processor.
            Ok(offset @ ..RAM) => Page::Memory(unsafe { HostPage::new(self.ram.add(offset)) }),
            _ => Page::Device,
        }
    }

    /// No code is cached, so RAM may change behind the processor's back.
    fn claim_code(&mut self, _: u64) -> bool {
        false
    }

    fn release_code(&mut self, _: u64) {}

    fn bus_lock(&self) -> BusLock {
        self.bus_lock.clone()
    }

    fn mmio_read(&mut self, _: u64, data: &mut [u8]) {
        data.fill(0xff);
    }

    fn mmio_write(&mut self, _: u64, _: &[u8]) {}

    fn port_read(&mut self, _: u16, data: &mut [u8]) {
        data.fill(0xff);
    }

    fn port_write(&mut self, _: u16, _: &[u8]) {}

    fn read_msr(&mut self, _: u32) -> Option<u64> {
        None
    }

    fn write_msr(&mut self, _: u32, _: u64) -> bool {
        false
    }

    fn tsc(&mut self) -> u64 {
        0
    }

    fn cr8(&mut self) -> u8 {
        0
    }

    fn set_cr8(&mut self, _: u8) {}

    fn acknowledge_interrupt(&mut self) -> Option<u8> {
        None
    }
}
