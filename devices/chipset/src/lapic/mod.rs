//! The software engine's local APICs, in xAPIC and x2APIC mode (SDM vol. 3, chapter 12).

mod message;
mod registers;
mod timer;

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use vmm_x86::msr;

use self::message::{Delivery, Message};
use self::registers::{Apic, Effect, Mode};
use crate::bus::{read_image, value_of};
use crate::clock::{Clock, Timer, Tsc};
use crate::interrupts::{LocalApics, Msi};
pub use crate::saved::LocalApicState;
use crate::{low_u8, low_u32};

const X2APIC_MSRS: std::ops::Range<u32> = 0x800..0x900;

/// An MSR access that raises #GP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused;

/// What a local APIC has for its processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requests(u8);

impl Requests {
    const INTERRUPT: u8 = 1;
    const NMI: u8 = 2;
    const RESTART: u8 = 4;
    const PIC_CONNECTED: u8 = 8;

    fn of(apic: &Apic) -> Self {
        let flags = [
            apic.next_vector().is_some(),
            apic.nmis != 0,
            apic.init || apic.startup.is_some(),
            apic.passes_pic(),
        ];
        Self(
            flags
                .into_iter()
                .rev()
                .fold(0, |bits, flag| bits << 1 | u8::from(flag)),
        )
    }

    /// Whether [`LocalApic::acknowledge`] has a vector.
    #[inline]
    pub fn interrupt(self) -> bool {
        self.0 & Self::INTERRUPT != 0
    }

    /// Whether an NMI waits.
    #[inline]
    pub fn nmi(self) -> bool {
        self.0 & Self::NMI != 0
    }

    /// Whether [`LocalApic::take_restart`] has something.
    #[inline]
    pub fn restart(self) -> bool {
        self.0 & Self::RESTART != 0
    }

    /// Whether the PICs' output reaches this processor.
    #[inline]
    pub fn pic_connected(self) -> bool {
        self.0 & Self::PIC_CONNECTED != 0
    }
}

struct Slot {
    apic: Mutex<Apic>,
    /// A copy of the APIC's [`Requests`], for the processor to poll without the lock.
    requests: AtomicU8,
    timer: Timer,
}

/// The local APICs of one machine, and the bus between them. No two are ever locked together.
pub struct ApicBus {
    slots: Vec<Slot>,
    clock: Arc<Clock>,
    wake: Box<dyn Fn(usize) + Send + Sync>,
}

impl ApicBus {
    /// `count` APICs after a reset. `wake` is called with a processor's index when it has a new
    /// request.
    pub fn new(
        count: u8,
        clock: &Arc<Clock>,
        tsc: Tsc,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this: &std::sync::Weak<Self>| {
            let slot = |index: u8| {
                let (this, apic) = (this.clone(), Apic::new(index, tsc));
                let timer = clock.timer(move || {
                    if let Some(this) = this.upgrade() {
                        this.update_timed(index.into(), |apic, _| apic.alarm = None);
                    }
                });
                Slot {
                    requests: Requests::of(&apic).0.into(),
                    apic: Mutex::new(apic),
                    timer,
                }
            };
            Self {
                slots: (0..count).map(slot).collect(),
                clock: clock.clone(),
                wake: Box::new(wake),
            }
        })
    }

    /// The APIC of the processor with this index, which is below the count.
    pub fn apic(self: &Arc<Self>, index: u8) -> LocalApic {
        assert!(usize::from(index) < self.slots.len());
        LocalApic {
            bus: self.clone(),
            index: index.into(),
        }
    }

    fn update<T>(&self, index: usize, change: impl FnOnce(&mut Apic) -> T) -> T {
        let slot = &self.slots[index];
        let mut apic = slot.apic.lock();
        let result = change(&mut apic);
        let requests = Requests::of(&apic).0;
        let new = requests & !slot.requests.swap(requests, SeqCst);
        drop(apic);
        if new != 0 {
            (self.wake)(index);
        }
        result
    }

    /// Like [`update`](Self::update), for a change that the APIC's timer may mind.
    fn update_timed<T>(&self, index: usize, change: impl FnOnce(&mut Apic, u64) -> T) -> T {
        self.update(index, |apic| {
            let now = self.clock.now();
            apic.run_timer(now);
            let result = change(apic, now);
            apic.run_timer(now);
            // An alarm that comes too early is harmless, and cheaper than waking the clock's thread
            // to move it.
            if let Some(next) = apic
                .next_alarm(now)
                .filter(|&next| apic.alarm.is_none_or(|alarm| next < alarm))
            {
                apic.alarm = Some(next);
                self.slots[index].timer.set(apic.alarm);
            }
            result
        })
    }

    fn deliver(&self, message: &Message) {
        if message.delivery == Delivery::LowestPriority {
            let candidate = |(index, slot): (usize, &Slot)| {
                let apic = slot.apic.lock();
                (message.addresses(&apic) && apic.is_enabled())
                    .then(|| (apic.task_priority(), index))
            };
            if let Some((_, index)) = self.slots.iter().enumerate().filter_map(candidate).min() {
                self.update(index, |apic| apic.receive(message));
            }
            return;
        }
        for (index, slot) in self.slots.iter().enumerate() {
            if message.addresses(&slot.apic.lock()) {
                self.update(index, |apic| apic.receive(message));
            }
        }
    }
}

impl LocalApics for ApicBus {
    fn send(&self, message: Msi) {
        if let Some(message) = Message::from_msi(message) {
            self.deliver(&message);
        }
    }

    /// These APICs report the EOI of every level-triggered interrupt.
    fn set_level_routes(&self, _routes: &[(u32, Msi)]) {}

    fn intr_raised(&self) {
        (self.wake)(0);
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

    fn inspect<T>(&self, look: impl FnOnce(&Apic) -> T) -> T {
        look(&self.bus.slots[self.index].apic.lock())
    }

    /// What waits for the processor.
    #[inline]
    pub fn requests(&self) -> Requests {
        Requests(self.bus.slots[self.index].requests.load(SeqCst))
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
            let taken = (std::mem::take(&mut apic.init), apic.startup.take());
            if taken.0 {
                apic.reset_by_init();
            }
            taken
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
        self.bus
            .update_timed(self.index, |apic, now| apic.set_tsc(tsc, now));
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
        let value = self
            .bus
            .update_timed(self.index, |apic, now| apic.read(low_u8(offset >> 4), now));
        read_image(&value.unwrap_or(0).to_le_bytes(), offset & 0xf, data);
    }

    /// Writes to the page of registers. Only aligned doublewords count.
    pub fn write(&self, offset: u64, data: &[u8]) -> Option<u8> {
        if offset & 0xf != 0 || data.len() != 4 {
            return None;
        }
        let (register, value) = (low_u8(offset >> 4), low_u32(value_of(data)));
        self.apply(
            self.bus
                .update_timed(self.index, |apic, now| apic.write(register, value, now)),
        )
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
        self.bus.update_timed(self.index, |apic, now| match number {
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
        let effect = self
            .bus
            .update_timed(self.index, |apic, now| match number {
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
        self.bus
            .update_timed(self.index, |apic, now| apic.save(now))
    }

    /// Replaces the APIC's state. The clock and the TSC must be set already.
    pub fn restore(&self, state: &LocalApicState) {
        self.bus
            .update_timed(self.index, |apic, now| apic.restore(state, now));
    }
}
