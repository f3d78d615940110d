//! The 8254 programmable interval timer, and the port that gates and shows its third counter.
//!
//! Counts are worked out from the clock when they are read. A new count takes effect at once in
//! every mode.

use std::sync::Arc;

use parking_lot::Mutex;

use super::calendar::{from_bcd, to_bcd};
use crate::bits::{bits_if, low_u16};
use crate::bus::{Bus, PortDevice};
use crate::clock::{Clock, MIN_PERIOD, SECOND, Timer, scale, scale_up};
use crate::interrupts::Line;
use crate::saved::{self, PitCounter};

const FIRST_COUNTER: u16 = 0x40;
const CONTROL: u16 = 0x43;
const PORT_B: u16 = 0x61;
const FREQUENCY: u64 = 1_193_182;
/// Bit 4 of port B toggles with each memory refresh.
const REFRESH_PERIOD: u64 = 15_085;

const PORT_B_GATE: u8 = 1 << 0;
const PORT_B_SPEAKER: u8 = 1 << 1;
const PORT_B_REFRESH: u8 = 1 << 4;
const PORT_B_OUTPUT: u8 = 1 << 5;
const INTERRUPT_COUNTER: usize = 0;
const SPEAKER_COUNTER: usize = 2;

/// The control word's choice of a counter that makes it a read-back command.
const READ_BACK: usize = 3;
const READ_BACK_NO_COUNT: u8 = 1 << 5;
const READ_BACK_NO_STATUS: u8 = 1 << 4;
const STATUS_OUTPUT: u8 = 1 << 7;
const STATUS_NULL_COUNT: u8 = 1 << 6;
/// Both bytes, a square wave, in binary.
const FIRST_CONTROL: u8 = 0x36;

// Which bytes of a count the guest reads and writes.
const LATCH: u8 = 0;
const LOW_ONLY: u8 = 1;
const HIGH_ONLY: u8 = 2;

fn access_of(control: u8) -> u8 {
    (control >> 4) & 3
}

/// The data sheet's modes 0 to 5.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    TerminalCount,
    OneShot,
    RateGenerator,
    SquareWave,
    SoftwareStrobe,
    HardwareStrobe,
}

impl PitCounter {
    fn mode(&self) -> Mode {
        // Modes 6 and 7 are other names of 2 and 3.
        match (self.control >> 1) & 7 {
            0 => Mode::TerminalCount,
            1 => Mode::OneShot,
            2 | 6 => Mode::RateGenerator,
            3 | 7 => Mode::SquareWave,
            4 => Mode::SoftwareStrobe,
            _ => Mode::HardwareStrobe,
        }
    }

    /// Whether counting waits for the gate to rise, and goes on when it falls.
    fn is_triggered(&self) -> bool {
        matches!(self.mode(), Mode::OneShot | Mode::HardwareStrobe)
    }

    fn access(&self) -> u8 {
        access_of(self.control)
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
        let ticks = self.ticks(now).unwrap_or(0);
        let period = self.period();
        let modulus = self.modulus();
        let count = match self.mode() {
            Mode::RateGenerator => period - ticks % period,
            // It counts down by two, twice in a period.
            Mode::SquareWave => (period - (ticks % period * 2) % period) & !1,
            _ => period + modulus - ticks % modulus,
        };
        let count = count % modulus;
        if self.is_bcd() {
            u16::from_le_bytes([count % 100, count / 100].map(to_bcd))
        } else {
            low_u16(count)
        }
    }

    fn output(&self, now: u64) -> bool {
        let Some(ticks) = self.ticks(now) else {
            return self.mode() != Mode::TerminalCount;
        };
        let period = self.period();
        match self.mode() {
            Mode::TerminalCount | Mode::OneShot => ticks >= period,
            Mode::RateGenerator | Mode::SquareWave if !self.gate => true,
            Mode::RateGenerator => ticks % period != period - 1,
            Mode::SquareWave => ticks % period < period.div_ceil(2),
            Mode::SoftwareStrobe | Mode::HardwareStrobe => ticks != period,
        }
    }

    /// The first time after `now` at which the output rises.
    fn next_edge(&self, now: u64) -> Option<u64> {
        let ticks = self.ticks(now)?;
        let period = self.period();
        let edge = match self.mode() {
            Mode::TerminalCount | Mode::OneShot => period,
            Mode::RateGenerator | Mode::SquareWave => {
                (ticks / period).checked_add(1)?.checked_mul(period)?
            }
            Mode::SoftwareStrobe | Mode::HardwareStrobe => period + 1,
        };
        if edge <= ticks {
            return None;
        }
        let remaining = edge.checked_sub(self.counted?)?;
        self.running_since?
            .checked_add(scale_up(remaining, SECOND, FREQUENCY))
    }

    fn start(&mut self, now: u64) {
        self.counted = Some(0);
        self.running_since = self.gate.then_some(now);
    }

    fn set_gate(&mut self, high: bool, now: u64) {
        let was_high = std::mem::replace(&mut self.gate, high);
        if was_high == high || !self.loaded {
            return;
        }
        if high {
            match self.mode() {
                Mode::TerminalCount | Mode::SoftwareStrobe => self.running_since = Some(now),
                _ => self.start(now),
            }
        } else if !self.is_triggered() {
            self.counted = self.ticks(now);
            self.running_since = None;
        }
    }

    fn latch_count(&mut self, now: u64) {
        if self.latched_count.is_none() {
            self.latched_count = Some(self.count(now));
        }
    }

    fn latch_status(&mut self, now: u64) {
        if self.latched_status.is_none() {
            let output = bits_if(self.output(now), STATUS_OUTPUT);
            let null_count = bits_if(self.counted.is_none(), STATUS_NULL_COUNT);
            self.latched_status = Some(output | null_count | self.control);
        }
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
        let written_low = self.written_low.take();
        let bytes = match (self.access(), written_low) {
            (LOW_ONLY, _) => [value, 0],
            (HIGH_ONLY, _) => [0, value],
            (_, Some(low)) => [low, value],
            (_, None) => {
                self.written_low = Some(value);
                return;
            }
        };
        self.initial = u16::from_le_bytes(bytes);
        self.loaded = true;
        if !self.is_triggered() {
            self.start(now);
        }
    }
}

/// Bits 1 to 3 of the command choose the counters.
fn read_back(counters: &mut [PitCounter; 3], command: u8, now: u64) {
    for (bit, counter) in (1..).zip(counters) {
        if command & (1 << bit) == 0 {
            continue;
        }
        if command & READ_BACK_NO_COUNT == 0 {
            counter.latch_count(now);
        }
        if command & READ_BACK_NO_STATUS == 0 {
            counter.latch_status(now);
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
            control: FIRST_CONTROL,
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
            let edge = state.counters[INTERRUPT_COUNTER].next_edge(now);
            state.next_interrupt = edge.map(|edge| edge.max(now + MIN_PERIOD));
        }
        self.timer.set(state.next_interrupt);
    }

    /// Says that a counter has a new mode or count.
    fn reprogrammed(&self, state: &mut saved::Pit, index: usize, now: u64) {
        if index == INTERRUPT_COUNTER {
            state.next_interrupt = state.counters[index].next_edge(now);
            self.timer.set(state.next_interrupt);
        }
    }

    fn write_control(&self, state: &mut saved::Pit, value: u8, now: u64) {
        let index = usize::from(value >> 6);
        if index == READ_BACK {
            read_back(&mut state.counters, value, now);
        } else if access_of(value) == LATCH {
            state.counters[index].latch_count(now);
        } else {
            state.counters[index] = PitCounter {
                control: value & 0x3f,
                gate: state.counters[index].gate,
                ..PitCounter::default()
            };
            self.reprogrammed(state, index, now);
        }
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
                let counter = &state.counters[SPEAKER_COUNTER];
                let refresh = (now / REFRESH_PERIOD) % 2 == 1;
                bits_if(counter.gate, PORT_B_GATE)
                    | bits_if(state.speaker, PORT_B_SPEAKER)
                    | bits_if(refresh, PORT_B_REFRESH)
                    | bits_if(counter.output(now), PORT_B_OUTPUT)
            }
            _ => state.counters[usize::from(port - FIRST_COUNTER)].read(now),
        }
    }

    fn write_port(&self, port: u16, value: u8) {
        let mut state = self.state.lock();
        let now = self.clock.now();
        match port {
            CONTROL => self.write_control(&mut state, value, now),
            PORT_B => {
                state.speaker = value & PORT_B_SPEAKER != 0;
                state.counters[SPEAKER_COUNTER].set_gate(value & PORT_B_GATE != 0, now);
            }
            _ => {
                let index = usize::from(port - FIRST_COUNTER);
                state.counters[index].write(value, now);
                self.reprogrammed(&mut state, index, now);
            }
        }
    }
}
