//! The machine as one emulated processor sees it.

use std::sync::Arc;

use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::Tsc;
use vmm_chipset::interrupts::Line;
use vmm_chipset::lapic::{LocalApic, LocalApicState};
use vmm_emulator::{Attention, BusLock, HostPage, Page, Platform};
use vmm_engine::{Counter, MsrRefused, Statistics};
use vmm_memory::PAGE_SIZE;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::msr;

use crate::SoftEngine;
use crate::kvmclock::KvmClock;
use crate::msrs::PlainMsrs;

const FPU_ERROR_LINE: u32 = 13;
/// A spin this long may be waiting for a vCPU that has no host core, so the thread offers its own.
const PAUSES_PER_YIELD: u32 = 256;

pub struct Pc {
    index: usize,
    chipset: Arc<Chipset>,
    statistics: Arc<Statistics>,
    attention: Arc<Attention>,
    bus_lock: BusLock,
    apic: LocalApic,
    apic_page: Option<u64>,
    /// The APIC's page has moved, so the TLB may hold memory that it now hides.
    pub remapped: bool,
    /// An interrupt that another engine had acknowledged when the machine was saved.
    pub accepted_interrupt: Option<u8>,
    tsc: Tsc,
    tsc_adjust: u64,
    kvmclock: Arc<KvmClock>,
    wall_clock: u64,
    system_time: u64,
    msrs: PlainMsrs,
    address_bits: u32,
    fpu_error: Line,
    has_peers: bool,
    pauses: u32,
}

impl Pc {
    pub fn new(engine: &SoftEngine, index: u8, cpuid: &Cpuid, chipset: Arc<Chipset>) -> Self {
        let apic = engine.apics.apic(index);
        Self {
            index: index.into(),
            statistics: engine.statistics.clone(),
            attention: engine.wakers[usize::from(index)].attention.clone(),
            bus_lock: engine.bus_lock.clone(),
            apic_page: apic.page(),
            apic,
            remapped: false,
            accepted_interrupt: None,
            tsc: engine.tsc,
            tsc_adjust: 0,
            kvmclock: engine.kvmclock.clone(),
            wall_clock: 0,
            system_time: 0,
            msrs: PlainMsrs::new(cpuid),
            address_bits: cpuid.physical_address_bits(),
            fpu_error: chipset.interrupts.line(FPU_ERROR_LINE),
            has_peers: engine.wakers.len() > 1,
            pauses: 0,
            chipset,
        }
    }

    fn apic_offset(&self, address: u64) -> Option<u64> {
        address
            .checked_sub(self.apic_page?)
            .filter(|&offset| offset < PAGE_SIZE)
    }

    fn follow_apic_page(&mut self) {
        let page = self.apic.page();
        if page != self.apic_page {
            self.apic_page = page;
            self.remapped = true;
            self.attention.raise();
        }
    }

    fn broadcast_eoi(&self, vector: Option<u8>) {
        if let Some(vector) = vector {
            self.chipset.interrupts.end_of_interrupt(vector);
        }
    }

    fn shift_tsc(&mut self, cycles: u64) {
        self.tsc.offset = self.tsc.offset.wrapping_add(cycles);
        self.tsc_adjust = self.tsc_adjust.wrapping_add(cycles);
        self.apic.set_tsc(self.tsc);
        self.kvmclock
            .publish(&self.chipset, self.system_time, self.tsc);
    }

    pub fn note_pause(&self) {
        KvmClock::note_pause(&self.chipset, self.system_time);
    }

    /// The monitor's write of an MSR, which a read-only one takes too.
    pub fn force_msr(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        if self.msrs.force(index, value).is_ok() {
            return Ok(());
        }
        if self.write_msr(index, value) {
            Ok(())
        } else {
            Err(MsrRefused)
        }
    }

    /// The MSRs that belong in a snapshot.
    pub fn save_msrs(&mut self) -> Vec<(u32, u64)> {
        let own = [
            msr::TSC_ADJUST,
            msr::TSC_DEADLINE,
            msr::KVM_WALL_CLOCK,
            msr::KVM_SYSTEM_TIME,
        ];
        let indices: Vec<_> = self.msrs.changeable().chain(own).collect();
        indices
            .into_iter()
            .filter_map(|index| Some((index, self.read_msr(index)?)))
            .collect()
    }

    /// Takes up a snapshot's TSC, MSRs and APIC, while the clock is paused.
    pub fn restore(&mut self, tsc: u64, msrs: &[(u32, u64)], apic: &LocalApicState) {
        self.kvmclock.set_anchor(self.chipset.clock.now());
        self.write_msr(msr::TSC, tsc);
        self.tsc_adjust = 0;
        for &(index, value) in msrs {
            match index {
                msr::TSC_ADJUST => self.tsc_adjust = value,
                // The guest may have used that record's memory for something else since.
                msr::KVM_WALL_CLOCK => self.wall_clock = value,
                msr::KVM_SYSTEM_TIME => _ = self.write_msr(index, value),
                _ => _ = self.msrs.force(index, value),
            }
        }
        self.apic.restore(apic);
        self.follow_apic_page();
    }
}

impl Platform for Pc {
    #[allow(
        unsafe_code,
        reason = "the processor reaches guest memory through raw pointers"
    )]
    fn page(&mut self, address: u64, write: bool) -> Page {
        let Some(page) = self.chipset.memory.page(address) else {
            return Page::Device;
        };
        let is_hidden = self.apic_page == Some(address);
        if is_hidden || (write && !page.is_writable()) {
            return Page::Device;
        }
        if write {
            page.claim_write(self.index);
        }
        // SAFETY: the page is aligned, readable and writable guest memory, which no reference
        // covers. The processor owns `self`, whose chipset keeps that memory mapped.
        Page::Memory(unsafe { HostPage::new(page.host()) })
    }

    fn claim_code(&mut self, address: u64) -> bool {
        match self.chipset.memory.page(address) {
            Some(page) => page.claim_code(self.index),
            None => false,
        }
    }

    fn release_code(&mut self, address: u64) {
        if let Some(page) = self.chipset.memory.page(address) {
            page.release_code(self.index);
        }
    }

    fn bus_lock(&self) -> BusLock {
        self.bus_lock.clone()
    }

    fn mmio_read(&mut self, address: u64, data: &mut [u8]) {
        match self.apic_offset(address) {
            Some(offset) => self.apic.read(offset, data),
            None => {
                self.statistics.count(Counter::MmioRead);
                self.chipset.mmio.read(address, data);
            }
        }
    }

    fn mmio_write(&mut self, address: u64, data: &[u8]) {
        match self.apic_offset(address) {
            Some(offset) => {
                let ended = self.apic.write(offset, data);
                self.broadcast_eoi(ended);
            }
            None => {
                self.statistics.count(Counter::MmioWrite);
                self.chipset.mmio.write(address, data);
            }
        }
    }

    fn port_read(&mut self, port: u16, data: &mut [u8]) {
        self.statistics.count(Counter::PortRead);
        self.chipset.ports.read(port.into(), data);
    }

    fn port_write(&mut self, port: u16, data: &[u8]) {
        self.statistics.count(Counter::PortWrite);
        self.chipset.ports.write(port.into(), data);
    }

    fn read_msr(&mut self, index: u32) -> Option<u64> {
        match index {
            _ if LocalApic::has_msr(index) => self.apic.read_msr(index).ok(),
            msr::TSC => Some(self.tsc()),
            msr::TSC_ADJUST => Some(self.tsc_adjust),
            msr::KVM_WALL_CLOCK => Some(self.wall_clock),
            msr::KVM_SYSTEM_TIME => Some(self.system_time),
            _ => self.msrs.read(index),
        }
    }

    fn write_msr(&mut self, index: u32, value: u64) -> bool {
        match index {
            _ if LocalApic::has_msr(index) => {
                let Ok(ended) = self.apic.write_msr(index, value, self.address_bits) else {
                    return false;
                };
                self.broadcast_eoi(ended);
                if index == msr::APIC_BASE {
                    self.follow_apic_page();
                }
            }
            msr::TSC => {
                let now = self.tsc();
                self.shift_tsc(value.wrapping_sub(now));
            }
            msr::TSC_ADJUST => self.shift_tsc(value.wrapping_sub(self.tsc_adjust)),
            msr::KVM_WALL_CLOCK => {
                self.wall_clock = value;
                KvmClock::publish_wall_clock(&self.chipset, value);
            }
            msr::KVM_SYSTEM_TIME => {
                self.system_time = value;
                self.kvmclock.publish(&self.chipset, value, self.tsc);
            }
            _ => return self.msrs.write(index, value).is_ok(),
        }
        true
    }

    fn tsc(&mut self) -> u64 {
        self.tsc.at(self.chipset.clock.now())
    }

    fn cr8(&mut self) -> u8 {
        self.apic.cr8()
    }

    fn set_cr8(&mut self, value: u8) {
        self.apic.set_cr8(value);
    }

    fn acknowledge_interrupt(&mut self) -> Option<u8> {
        let requests = self.apic.requests();
        let pics = &self.chipset.interrupts;
        if self.accepted_interrupt.is_some() {
            self.accepted_interrupt.take()
        } else if requests.pic_connected() && pics.intr() {
            Some(pics.acknowledge())
        } else if requests.interrupt() {
            self.apic.acknowledge()
        } else {
            None
        }
    }

    fn has_apic(&mut self) -> bool {
        self.apic.is_present()
    }

    fn fpu_error(&mut self) {
        self.fpu_error.pulse();
    }

    fn pause(&mut self) {
        self.pauses = self.pauses.wrapping_add(1);
        if self.has_peers && self.pauses.is_multiple_of(PAUSES_PER_YIELD) {
            std::thread::yield_now();
        }
    }
}
