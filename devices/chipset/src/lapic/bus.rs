//! All the local APICs of a machine, and the delivery of messages among them.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::message::{Delivery, Message};
use super::registers::Apic;
use super::requests::Requests;
use crate::clock::{Clock, Timer, Tsc};
use crate::interrupts::{LocalApics, Msi};

struct Slot {
    apic: Mutex<Apic>,
    /// A copy of the APIC's [`Requests`], for the processor to poll without the lock.
    requests: AtomicU8,
    timer: Timer,
}

impl Slot {
    fn new(bus: Weak<ApicBus>, index: u8, clock: &Clock, tsc: Tsc) -> Self {
        let apic = Apic::new(index, tsc);
        let timer = clock.timer(move || {
            if let Some(bus) = bus.upgrade() {
                bus.update_timed(index.into(), |apic, _| apic.alarm = None);
            }
        });
        Self {
            requests: AtomicU8::new(Requests::of(&apic).0),
            apic: Mutex::new(apic),
            timer,
        }
    }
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
        Arc::new_cyclic(|this| Self {
            slots: (0..count)
                .map(|index| Slot::new(this.clone(), index, clock, tsc))
                .collect(),
            clock: clock.clone(),
            wake: Box::new(wake),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn requests(&self, index: usize) -> Requests {
        Requests(self.slots[index].requests.load(SeqCst))
    }

    /// An APIC, to look at. A change goes through [`update`](Self::update).
    pub(super) fn inspect(&self, index: usize) -> MutexGuard<'_, Apic> {
        self.slots[index].apic.lock()
    }

    /// Changes an APIC, and wakes its processor if that gives it a new request.
    pub(super) fn update<T>(&self, index: usize, change: impl FnOnce(&mut Apic) -> T) -> T {
        let slot = &self.slots[index];
        let mut apic = slot.apic.lock();
        let result = change(&mut apic);
        let requests = Requests::of(&apic).0;
        let before = slot.requests.swap(requests, SeqCst);
        drop(apic);
        if requests & !before != 0 {
            (self.wake)(index);
        }
        result
    }

    /// Like [`update`](Self::update), for a change that the APIC's timer may mind.
    pub(super) fn update_timed<T>(
        &self,
        index: usize,
        change: impl FnOnce(&mut Apic, u64) -> T,
    ) -> T {
        self.update(index, |apic| {
            let now = self.clock.now();
            apic.run_timer(now);
            let result = change(apic, now);
            apic.run_timer(now);
            // An alarm that comes too early is harmless, and cheaper than waking the clock's thread
            // to move it.
            if let Some(next) = apic.next_alarm(now)
                && apic.alarm.is_none_or(|alarm| next < alarm)
            {
                apic.alarm = Some(next);
                self.slots[index].timer.set(apic.alarm);
            }
            result
        })
    }

    /// The first of the enabled APICs with the lowest task priority that a message addresses.
    fn least_busy(&self, message: &Message) -> Option<usize> {
        let candidates = self.slots.iter().enumerate().filter_map(|(index, slot)| {
            let apic = slot.apic.lock();
            let is_candidate = apic.is_addressed_by(message) && apic.is_enabled();
            is_candidate.then(|| (apic.task_priority(), index))
        });
        let (_priority, index) = candidates.min()?;
        Some(index)
    }

    pub(super) fn deliver(&self, message: &Message) {
        if message.delivery == Delivery::LowestPriority {
            if let Some(index) = self.least_busy(message) {
                self.update(index, |apic| apic.receive(message));
            }
            return;
        }
        for (index, slot) in self.slots.iter().enumerate() {
            let is_addressed = slot.apic.lock().is_addressed_by(message);
            if is_addressed {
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
