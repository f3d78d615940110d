//! The local APIC's timer (SDM vol. 3, 12.5.4). It counts nanoseconds, as KVM's does.

use super::registers::{Apic, CURRENT_COUNT, DIVIDE, INITIAL_COUNT, LVT_TIMER, MASKED};
use crate::clock::{MIN_PERIOD, Tsc};
use crate::low_u32;

const PERIODIC: u32 = 1 << 17;
const DEADLINE: u32 = 1 << 18;

impl Apic {
    fn uses_deadline(&self) -> bool {
        self[LVT_TIMER] & DEADLINE != 0
    }

    fn divisor(&self) -> u64 {
        let code = self[DIVIDE] & 3 | self[DIVIDE] >> 1 & 4;
        1 << ((code + 1) & 7)
    }

    fn period(&self) -> Option<u64> {
        let periodic =
            self[LVT_TIMER] & (PERIODIC | DEADLINE) == PERIODIC && self[INITIAL_COUNT] != 0;
        periodic.then(|| u64::from(self[INITIAL_COUNT]) * self.divisor())
    }

    fn count_down(&mut self, count: u32, now: u64) {
        self.expiry = (count != 0).then(|| now + u64::from(count) * self.divisor());
    }

    /// Raises the interrupt if it is due. Periods that were missed are not made up for.
    pub fn run_timer(&mut self, now: u64) {
        if let Some(expiry) = self.expiry.filter(|&expiry| expiry <= now) {
            self.expiry = self
                .period()
                .map(|period| now + period - (now - expiry) % period);
            self.tsc_deadline = 0;
            self.raise_local(LVT_TIMER);
        }
    }

    /// When [`run_timer`](Self::run_timer) has to be called, though the guest touches no register.
    pub fn next_alarm(&self, now: u64) -> Option<u64> {
        let expiry = self.expiry.filter(|_| self[LVT_TIMER] & MASKED == 0)?;
        Some(if self.period().is_some_and(|period| period < MIN_PERIOD) {
            now + MIN_PERIOD
        } else {
            expiry
        })
    }

    pub fn current_count(&self, now: u64) -> u32 {
        let expiry = self.expiry.filter(|_| !self.uses_deadline());
        expiry.map_or(0, |expiry| {
            low_u32(expiry.saturating_sub(now).div_ceil(self.divisor()))
        })
    }

    pub fn set_timer_entry(&mut self, value: u32) {
        if (self[LVT_TIMER] ^ value) & DEADLINE != 0 {
            (self.expiry, self.tsc_deadline, self[INITIAL_COUNT]) = (None, 0, 0);
        }
        self[LVT_TIMER] = value;
    }

    pub fn set_initial_count(&mut self, count: u32, now: u64) {
        if !self.uses_deadline() {
            self[INITIAL_COUNT] = count;
            self.count_down(count, now);
        }
    }

    pub fn set_divide(&mut self, value: u32, now: u64) {
        let count = self.current_count(now);
        self[DIVIDE] = value;
        if !self.uses_deadline() {
            self.count_down(count, now);
        }
    }

    pub fn set_tsc_deadline(&mut self, deadline: u64, now: u64) {
        if self.uses_deadline() {
            self.tsc_deadline = deadline;
            self.expiry = (deadline != 0).then(|| self.tsc.reaches(deadline, now));
        }
    }

    pub fn set_tsc(&mut self, tsc: Tsc, now: u64) {
        self.tsc = tsc;
        self.set_tsc_deadline(self.tsc_deadline, now);
    }

    /// Starts the timer from registers that were just restored.
    pub fn restore_timer(&mut self, tsc_deadline: u64, now: u64) {
        let count = self[CURRENT_COUNT];
        self.count_down(
            if count == 0 && self.period().is_some() {
                1
            } else {
                count
            },
            now,
        );
        self.set_tsc_deadline(tsc_deadline, now);
    }
}
