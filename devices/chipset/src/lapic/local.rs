//! What a processor does with its local APIC.

use std::ops::Range;
use std::sync::Arc;

use vmm_x86::msr;

use super::bus::ApicBus;
use super::registers::{Apic, Effect, Mode, Refused};
use super::requests::Requests;
use crate::bits::{low_u8, low_u32};
use crate::bus::{read_image, value_of};
use crate::clock::Tsc;
use crate::saved::LocalApicState;

const X2APIC_MSRS: Range<u32> = 0x800..0x900;

impl ApicBus {
    /// The APIC of the processor with this index, which is below the count.
    pub fn apic(self: &Arc<Self>, index: u8) -> LocalApic {
        assert!(usize::from(index) < self.count());
        LocalApic {
            bus: self.clone(),
            index: index.into(),
        }
    }
}

/// A processor's side of its local APIC.
///
/// A write returns a vector if it ended a level-triggered interrupt, which the caller passes to the
/// I/O APIC.
pub struct LocalApic {
    bus: Arc<ApicBus>,
    index: usize,
}

impl LocalApic {
    fn update<T>(&self, change: impl FnOnce(&mut Apic) -> T) -> T {
        self.bus.update(self.index, change)
    }

    fn update_timed<T>(&self, change: impl FnOnce(&mut Apic, u64) -> T) -> T {
        self.bus.update_timed(self.index, change)
    }

    fn inspect<T>(&self, look: impl FnOnce(&Apic) -> T) -> T {
        look(&self.bus.inspect(self.index))
    }

    /// What waits for the processor.
    #[inline]
    pub fn requests(&self) -> Requests {
        self.bus.requests(self.index)
    }

    /// Moves the most urgent interrupt into service, if its priority is high enough.
    pub fn acknowledge(&self) -> Option<u8> {
        self.update(Apic::acknowledge)
    }

    /// Takes one NMI.
    pub fn take_nmi(&self) {
        self.update(|apic| apic.nmis = apic.nmis.saturating_sub(1));
    }

    /// Takes whether an INIT has come, which resets the APIC, and the vector of a start-up IPI that
    /// followed.
    pub fn take_restart(&self) -> (bool, Option<u8>) {
        self.update(|apic| {
            let init = std::mem::take(&mut apic.init);
            let startup = apic.startup.take();
            if init {
                apic.reset_by_init();
            }
            (init, startup)
        })
    }

    /// CR8.
    pub fn cr8(&self) -> u8 {
        self.inspect(|apic| apic.task_priority() >> 4)
    }

    /// Writes CR8.
    pub fn set_cr8(&self, value: u8) {
        self.update(|apic| apic.set_task_priority(value << 4));
    }

    /// Says that the processor's TSC has been written.
    pub fn set_tsc(&self, tsc: Tsc) {
        self.update_timed(|apic, now| apic.set_tsc(tsc, now));
    }

    /// Enables the APIC with ExtINT on LINT0 and NMI on LINT1.
    pub fn enter_virtual_wire_mode(&self) {
        self.update(Apic::enter_virtual_wire_mode);
    }

    /// Whether IA32_APIC_BASE enables the APIC, which CPUID reflects.
    pub fn is_present(&self) -> bool {
        self.inspect(|apic| apic.mode() != Mode::Disabled)
    }

    /// The address of the page of registers, if the APIC is in xAPIC mode.
    pub fn page(&self) -> Option<u64> {
        self.inspect(|apic| (apic.mode() == Mode::XApic).then_some(apic.base & !0xfff))
    }

    /// Reads from the page of registers.
    pub fn read(&self, offset: u64, data: &mut [u8]) {
        let value = self.update_timed(|apic, now| apic.read(low_u8(offset >> 4), now));
        read_image(&value.unwrap_or(0).to_le_bytes(), offset & 0xf, data);
    }

    /// Writes to the page of registers. Only aligned doublewords count.
    pub fn write(&self, offset: u64, data: &[u8]) -> Option<u8> {
        if offset & 0xf != 0 || data.len() != 4 {
            return None;
        }
        let register = low_u8(offset >> 4);
        let value = low_u32(value_of(data));
        let effect = self.update_timed(|apic, now| apic.write(register, value, now));
        self.apply(effect)
    }

    fn apply(&self, effect: Effect) -> Option<u8> {
        match effect {
            Effect::None => {}
            Effect::Send(message) => self.bus.deliver(&message),
            Effect::EndOfInterrupt(vector) => return Some(vector),
        }
        None
    }

    /// Whether the MSR with this number is the APIC's.
    pub fn has_msr(number: u32) -> bool {
        matches!(number, msr::APIC_BASE | msr::TSC_DEADLINE) || X2APIC_MSRS.contains(&number)
    }

    /// Reads one of the APIC's MSRs.
    pub fn read_msr(&self, number: u32) -> Result<u64, Refused> {
        self.update_timed(|apic, now| match number {
            msr::APIC_BASE => Ok(apic.base),
            msr::TSC_DEADLINE => Ok(apic.tsc_deadline),
            _ => apic.read_x2apic(low_u8(number.into()), now),
        })
    }

    /// Writes one of the APIC's MSRs, on a processor with this MAXPHYADDR.
    pub fn write_msr(
        &self,
        number: u32,
        value: u64,
        address_bits: u32,
    ) -> Result<Option<u8>, Refused> {
        let effect = self.update_timed(|apic, now| match number {
            msr::APIC_BASE => apic.set_base(value, address_bits).map(|()| Effect::None),
            msr::TSC_DEADLINE => {
                apic.set_tsc_deadline(value, now);
                Ok(Effect::None)
            }
            _ => apic.write_x2apic(low_u8(number.into()), value, now),
        })?;
        Ok(self.apply(effect))
    }

    /// The APIC's state. The clock must be paused.
    pub fn save(&self) -> LocalApicState {
        self.update_timed(|apic, now| apic.save(now))
    }

    /// Replaces the APIC's state. The clock and the TSC must be set already.
    pub fn restore(&self, state: &LocalApicState) {
        self.update_timed(|apic, now| apic.restore(state, now));
    }
}
