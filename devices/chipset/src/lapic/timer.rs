//! The local APIC's timer (SDM vol. 3, 12.5.4). It counts nanoseconds, as KVM's does.

use super::registers::{Apic, CURRENT_COUNT, DIVIDE, INITIAL_COUNT, LVT_TIMER, MASKED};
use crate::bits::low_u32;
use crate::clock::{MIN_PERIOD, Tsc};

const PERIODIC: u32 = 1 << 17;
const DEADLINE: u32 = 1 << 18;

impl Apic {
    fn uses_deadline(&self) -> bool {
        self[LVT_TIMER] & DEADLINE != 0
    }

    fn divisor(&self) -> u64 {
        // The code is in bits 0, 1 and 3. All ones mean a divisor of 1.
        let code = (self[DIVIDE] & 0b11) | ((self[DIVIDE] >> 1) & 0b100);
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
        if let Some(expiry) = self.expiry
            && expiry <= now
        {
            self.expiry = self
                .period()
                .map(|period| now + period - (now - expiry) % period);
            self.tsc_deadline = 0;
            self.raise_local(LVT_TIMER);
        }
    }

    /// When [`run_timer`](Self::run_timer) has to be called, though the guest touches no register.
    pub fn next_alarm(&self, now: u64) -> Option<u64> {
        let expiry = self.expiry?;
        if self[LVT_TIMER] & MASKED != 0 {
            return None;
        }
        match self.period() {
            Some(period) if period < MIN_PERIOD => Some(now + MIN_PERIOD),
            _ => Some(expiry),
        }
    }

    pub fn current_count(&self, now: u64) -> u32 {
        match self.expiry {
            Some(expiry) if !self.uses_deadline() => {
                let remaining = expiry.saturating_sub(now);
                low_u32(remaining.div_ceil(self.divisor()))
            }
            _ => 0,
        }
    }

    pub fn set_timer_entry(&mut self, value: u32) {
        if (self[LVT_TIMER] ^ value) & DEADLINE != 0 {
            self.expiry = None;
            self.tsc_deadline = 0;
            self[INITIAL_COUNT] = 0;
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
        let mut count = self[CURRENT_COUNT];
        // A count of zero would stop a periodic timer.
        if self.period().is_some() {
            count = count.max(1);
        }
        self.count_down(count, now);
        self.set_tsc_deadline(tsc_deadline, now);
    }
}
