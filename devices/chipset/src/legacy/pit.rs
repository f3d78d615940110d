//! The 8254 programmable interval timer, and the port that gates and shows its third counter.
//!
//! Counts are worked out from the clock when they are read. A new count takes effect at once in
//! every mode.

use std::sync::Arc;

use parking_lot::Mutex;

use super::calendar::{from_bcd, to_bcd};
use crate::bus::{Bus, PortDevice};
use crate::clock::{Clock, MIN_PERIOD, SECOND, Timer, scale, scale_up};
use crate::interrupts::Line;
use crate::low_u16;
use crate::saved::{self, PitCounter};

const FIRST_COUNTER: u16 = 0x40;
const CONTROL: u16 = 0x43;
const PORT_B: u16 = 0x61;
const FREQUENCY: u64 = 1_193_182;
/// Bit 4 of port B toggles with each memory refresh.
const REFRESH_PERIOD: u64 = 15_085;

const LOW_ONLY: u8 = 1;
const HIGH_ONLY: u8 = 2;

impl PitCounter {
    fn mode(&self) -> u8 {
        // Modes 6 and 7 are other names of 2 and 3.
        let mode = self.control >> 1 & 7;
        if mode > 5 { mode - 4 } else { mode }
    }

    fn access(&self) -> u8 {
        self.control >> 4 & 3
    }

    fn is_bcd(&self) -> bool {
        self.control & 1 != 0
    }

    fn modulus(&self) -> u64 {
        if self.is_bcd() { 10_000 } else { 0x1_0000 }
    }

    fn period(&self) -> u64 {
        let [low, high] = self
            .initial
            .to_le_bytes()
            .map(|byte| u64::from(from_bcd(byte)));
        let count = if self.is_bcd() {
            high * 100 + low
        } else {
            self.initial.into()
        };
        if count == 0 { self.modulus() } else { count }
    }

    fn ticks(&self, now: u64) -> Option<u64> {
        let running = self.running_since.map_or(0, |since| {
            scale(now.saturating_sub(since), FREQUENCY, SECOND)
        });
        Some(self.counted?.saturating_add(running))
    }

    fn count(&self, now: u64) -> u16 {
        let (ticks, period, modulus) =
            (self.ticks(now).unwrap_or(0), self.period(), self.modulus());
        let count = match self.mode() {
            2 => period - ticks % period,
            3 => (period - ticks % period * 2 % period) & !1,
            _ => period + modulus - ticks % modulus,
        } % modulus;
        if self.is_bcd() {
            u16::from_le_bytes([count % 100, count / 100].map(to_bcd))
        } else {
            low_u16(count)
        }
    }

    fn output(&self, now: u64) -> bool {
        let Some(ticks) = self.ticks(now) else {
            return self.mode() != 0;
        };
        let period = self.period();
        match self.mode() {
            0 | 1 => ticks >= period,
            2 | 3 if !self.gate => true,
            2 => ticks % period != period - 1,
            3 => ticks % period < period.div_ceil(2),
            _ => ticks != period,
        }
    }

    /// The first time after `now` at which the output rises.
    fn next_edge(&self, now: u64) -> Option<u64> {
        let (ticks, period) = (self.ticks(now)?, self.period());
        let edge = match self.mode() {
            0 | 1 => period,
            2 | 3 => (ticks / period).checked_add(1)?.checked_mul(period)?,
            _ => period + 1,
        };
        let remaining = edge.checked_sub(self.counted?).filter(|_| edge > ticks)?;
        self.running_since?
            .checked_add(scale_up(remaining, SECOND, FREQUENCY))
    }

    fn start(&mut self, now: u64) {
        (self.counted, self.running_since) = (Some(0), self.gate.then_some(now));
    }

    fn set_gate(&mut self, high: bool, now: u64) {
        if std::mem::replace(&mut self.gate, high) == high || !self.loaded {
            return;
        }
        match (self.mode(), high) {
            (0 | 4, true) => self.running_since = Some(now),
            (_, true) => self.start(now),
            (1 | 5, false) => {}
            (_, false) => (self.counted, self.running_since) = (self.ticks(now), None),
        }
    }

    fn latch_count(&mut self, now: u64) {
        self.latched_count = self.latched_count.or(Some(self.count(now)));
    }

    fn latch_status(&mut self, now: u64) {
        let status =
            u8::from(self.output(now)) << 7 | u8::from(self.counted.is_none()) << 6 | self.control;
        self.latched_status.get_or_insert(status);
    }

    fn read(&mut self, now: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let bytes = self
            .latched_count
            .unwrap_or_else(|| self.count(now))
            .to_le_bytes();
        let high = self.access() == HIGH_ONLY || self.read_high_next;
        self.read_high_next = !high && self.access() != LOW_ONLY;
        if !self.read_high_next {
            self.latched_count = None;
        }
        bytes[usize::from(high)]
    }

    fn write(&mut self, value: u8, now: u64) {
        self.initial = u16::from_le_bytes(match (self.access(), self.written_low.take()) {
            (LOW_ONLY, _) => [value, 0],
            (HIGH_ONLY, _) => [0, value],
            (_, Some(low)) => [low, value],
            (_, None) => return self.written_low = Some(value),
        });
        self.loaded = true;
        // These two wait for the gate to rise.
        if !matches!(self.mode(), 1 | 5) {
            self.start(now);
        }
    }
}

pub struct Pit {
    state: Mutex<saved::Pit>,
    clock: Arc<Clock>,
    timer: Timer,
    line: Line,
}

impl Pit {
    pub fn new(clock: &Arc<Clock>, line: Line, ports: &Bus) -> Arc<Self> {
        let counters = [true, true, false].map(|gate| PitCounter {
            gate,
            control: 0x36,
            ..PitCounter::default()
        });
        let state = Mutex::new(saved::Pit {
            counters,
            ..saved::Pit::default()
        });
        let this = Arc::new_cyclic(|this| Self {
            state,
            clock: clock.clone(),
            timer: clock.timer_for(this, Self::expire),
            line,
        });
        ports.insert_ports(FIRST_COUNTER, 4, this.clone());
        ports.insert_ports(PORT_B, 1, this.clone());
        this
    }

    fn expire(&self) {
        let mut state = self.state.lock();
        let now = self.clock.now();
        if state.next_interrupt.is_some_and(|due| due <= now) {
            self.line.pulse();
            state.next_interrupt = state.counters[0]
                .next_edge(now)
                .map(|edge| edge.max(now + MIN_PERIOD));
        }
        self.timer.set(state.next_interrupt);
    }

    pub fn save(&self) -> saved::Pit {
        self.state.lock().clone()
    }

    pub fn restore(&self, state: &saved::Pit) {
        *self.state.lock() = state.clone();
        self.timer.set(state.next_interrupt);
    }
}

impl PortDevice for Pit {
    fn read_port(&self, port: u16) -> u8 {
        let mut state = self.state.lock();
        let now = self.clock.now();
        match port {
            CONTROL => 0xff,
            PORT_B => {
                let (counter, refresh) = (&state.counters[2], now / REFRESH_PERIOD % 2 == 1);
                let bits = [
                    (counter.gate, 0),
                    (state.speaker, 1),
                    (refresh, 4),
                    (counter.output(now), 5),
                ];
                bits.into_iter()
                    .map(|(set, position)| u8::from(set) << position)
                    .sum()
            }
            _ => state.counters[usize::from(port - FIRST_COUNTER)].read(now),
        }
    }

    fn write_port(&self, port: u16, value: u8) {
        const READ_BACK: usize = 3;
        let mut state = self.state.lock();
        let now = self.clock.now();
        let reprogrammed = match (port, usize::from(value >> 6)) {
            (PORT_B, _) => {
                state.speaker = value & 2 != 0;
                return state.counters[2].set_gate(value & 1 != 0, now);
            }
            (CONTROL, READ_BACK) => {
                for (_, counter) in (1..)
                    .zip(&mut state.counters)
                    .filter(|(bit, _)| value >> bit & 1 != 0)
                {
                    if value & 0x20 == 0 {
                        counter.latch_count(now);
                    }
                    if value & 0x10 == 0 {
                        counter.latch_status(now);
                    }
                }
                return;
            }
            (CONTROL, index) if value & 0x30 == 0 => return state.counters[index].latch_count(now),
            (CONTROL, index) => {
                let gate = state.counters[index].gate;
                state.counters[index] = PitCounter {
                    control: value & 0x3f,
                    gate,
                    ..PitCounter::default()
                };
                index
            }
            _ => {
                let index = usize::from(port - FIRST_COUNTER);
                state.counters[index].write(value, now);
                index
            }
        };
        if reprogrammed == 0 {
            state.next_interrupt = state.counters[0].next_edge(now);
            self.timer.set(state.next_interrupt);
        }
    }
}
