//! The MC146818 real-time clock and its CMOS memory.
//!
//! The calendar and the interrupt flags are worked out from the clock when they are read.

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::acpi::port;
use vmm_x86::layout::{self, KIB, MIB};

use super::calendar::{DAY, Date, from_bcd, to_bcd};
use crate::bits::{bits_if, low_u8, low_u16};
use crate::bus::{Bus, PortDevice};
use crate::clock::{Clock, SECOND, Timer, scale, scale_up};
use crate::interrupts::Line;
use crate::saved::Rtc as State;

const SIZE: usize = 128;
const SECONDS: usize = 0;
const MINUTES: usize = 2;
const HOURS: usize = 4;
const WEEKDAY: usize = 6;
const DAY_OF_MONTH: usize = 7;
const MONTH: usize = 8;
const YEAR: usize = 9;
const A: usize = 0xa;
const B: usize = 0xb;
const C: usize = 0xc;
const D: usize = 0xd;
const CENTURY: usize = vmm_x86::acpi::RTC_CENTURY as usize;

const UPDATE_IN_PROGRESS: u8 = 0x80;
const DIVIDER_RESET: u8 = 0x60;
const SET: u8 = 0x80;
// Each of these three is an enable in register B and a flag in register C.
const PERIODIC: u8 = 0x40;
const ALARM: u8 = 0x20;
const UPDATE: u8 = 0x10;
const BINARY: u8 = 0x04;
const HOURS_24: u8 = 0x02;
const PM: u8 = 0x80;

const INTERRUPT_REQUEST: u8 = 0x80;
const VALID_RAM_AND_TIME: u8 = 0x80;
/// The crystal's divider, and a periodic interrupt of 1,024 Hz.
const FIRST_A: u8 = 0x26;
/// An alarm register from this value on matches any time.
const ALARM_ANY: u8 = 0xc0;

// Where a BIOS reads the machine's size.
const BASE_MEMORY_KIB: usize = 0x15;
const EXTENDED_MEMORY_KIB: usize = 0x17;
const EXTENDED_MEMORY_KIB_COPY: usize = 0x30;
const BLOCKS_ABOVE_16_MIB: usize = 0x34;
const BLOCKS_ABOVE_4_GIB: usize = 0x5b;
const FURTHER_CPUS: usize = 0x5f;
const BLOCK: u64 = 64 * KIB;

const CRYSTAL: u64 = 32_768;
/// How many nanoseconds before an update register A says so.
const UPDATE_WARNING: u64 = 244_000;
/// Later years have more nanoseconds since 1970 than 64 bits hold.
const LAST_CENTURY: u64 = 24;

fn first_cmos(ram_size: u64, cpus: u8) -> Vec<u8> {
    let mut cmos = vec![0; SIZE];
    cmos[A] = FIRST_A;
    cmos[B] = HOURS_24;
    cmos[D] = VALID_RAM_AND_TIME;
    let low = ram_size.min(layout::MMIO_HOLE.start);
    let extended = low.saturating_sub(MIB) / KIB;
    for (index, value) in [
        (BASE_MEMORY_KIB, 640),
        (EXTENDED_MEMORY_KIB, extended),
        (EXTENDED_MEMORY_KIB_COPY, extended),
        (BLOCKS_ABOVE_16_MIB, low.saturating_sub(16 * MIB) / BLOCK),
    ] {
        let word = low_u16(value.min(0xffff));
        cmos[index..][..2].copy_from_slice(&word.to_le_bytes());
    }
    let high_blocks = (ram_size - low) / BLOCK;
    cmos[BLOCKS_ABOVE_4_GIB..][..3].copy_from_slice(&high_blocks.to_le_bytes()[..3]);
    cmos[FURTHER_CPUS] = cpus.saturating_sub(1);
    cmos
}

fn is_calendar(index: usize) -> bool {
    matches!(index, SECONDS | MINUTES | HOURS | WEEKDAY..=YEAR | CENTURY)
}

impl State {
    fn is_running(&self) -> bool {
        self.cmos[B] & SET == 0 && !self.is_divider_reset()
    }

    fn is_divider_reset(&self) -> bool {
        self.cmos[A] & DIVIDER_RESET == DIVIDER_RESET
    }

    fn time(&self, now: u64) -> u64 {
        now.wrapping_add(self.offset)
    }

    fn encode(&self, value: u64) -> u8 {
        if self.cmos[B] & BINARY != 0 {
            low_u8(value)
        } else {
            to_bcd(value)
        }
    }

    fn decode(&self, byte: u8) -> u8 {
        if self.cmos[B] & BINARY != 0 {
            byte
        } else {
            from_bcd(byte)
        }
    }

    fn encode_hour(&self, hour: u64) -> u8 {
        if self.cmos[B] & HOURS_24 != 0 {
            return self.encode(hour);
        }
        let on_the_dial = (hour + 11) % 12 + 1;
        self.encode(on_the_dial) | bits_if(hour >= 12, PM)
    }

    fn decode_hour(&self, byte: u8) -> u8 {
        if self.cmos[B] & HOURS_24 != 0 {
            return self.decode(byte);
        }
        let hour = self.decode(byte & !PM) % 12;
        if byte & PM != 0 { hour + 12 } else { hour }
    }

    /// The seconds, minutes and hours registers at a time given in seconds, each after its index.
    fn time_of_day(&self, seconds: u64) -> [(usize, u8); 3] {
        [
            (SECONDS, self.encode(seconds % 60)),
            (MINUTES, self.encode(seconds / 60 % 60)),
            (HOURS, self.encode_hour(seconds % DAY / 3600)),
        ]
    }

    /// Whether the alarm is set to a time given in seconds. Each of its registers follows the
    /// calendar's.
    fn alarm_matches(&self, seconds: u64) -> bool {
        self.time_of_day(seconds).into_iter().all(|(index, shown)| {
            let alarm = self.cmos[index + 1];
            alarm >= ALARM_ANY || alarm == shown
        })
    }

    /// Brings the calendar registers up to date.
    fn show_time(&mut self, now: u64) {
        if !self.is_running() {
            return;
        }
        let seconds = self.time(now) / SECOND;
        for (index, byte) in self.time_of_day(seconds) {
            self.cmos[index] = byte;
        }
        let Date { year, month, day } = Date::from_days(seconds / DAY);
        // 1 January 1970 was a Thursday, and Sunday is 1.
        let weekday = (seconds / DAY + 4) % 7 + 1;
        for (index, value) in [
            (WEEKDAY, weekday),
            (DAY_OF_MONTH, day),
            (MONTH, month),
            (YEAR, year % 100),
            (CENTURY, year / 100),
        ] {
            self.cmos[index] = self.encode(value);
        }
    }

    /// Makes time go on from the calendar registers, `fraction` nanoseconds into their second.
    fn take_time(&mut self, now: u64, fraction: u64) {
        let get = |index| u64::from(self.decode(self.cmos[index]));
        let date = Date {
            year: get(CENTURY).min(LAST_CENTURY) * 100 + get(YEAR),
            month: get(MONTH),
            day: get(DAY_OF_MONTH),
        };
        let hour = u64::from(self.decode_hour(self.cmos[HOURS]));
        let seconds = date.to_days() * DAY + hour * 3600 + get(MINUTES) * 60 + get(SECONDS);
        self.offset = seconds
            .saturating_mul(SECOND)
            .saturating_add(fraction)
            .wrapping_sub(now);
    }

    /// The periodic interrupt's interval, in cycles of the crystal.
    fn period(&self) -> Option<u64> {
        if self.is_divider_reset() {
            return None;
        }
        match self.cmos[A] & 0xf {
            0 => None,
            rate @ (1 | 2) => Some(1 << (rate + 6)),
            rate => Some(1 << (rate - 1)),
        }
    }

    fn next_periodic(&self, after: u64) -> Option<u64> {
        let period = self.period()?;
        let periods = scale(after, CRYSTAL, SECOND) / period;
        Some(scale_up((periods + 1) * period, SECOND, CRYSTAL))
    }

    /// Sets the flags of what has happened since the last call.
    fn update_flags(&mut self, now: u64) {
        let since = std::mem::replace(&mut self.flags_at, now).min(now);
        if self.next_periodic(since).is_some_and(|time| time <= now) {
            self.cmos[C] |= PERIODIC;
        }
        let before = self.time(since) / SECOND;
        let after = self.time(now) / SECOND;
        if self.is_running() && after > before {
            self.cmos[C] |= UPDATE;
            let mut passed = before + 1..=after.min(before + DAY);
            if passed.any(|second| self.alarm_matches(second)) {
                self.cmos[C] |= ALARM;
            }
        }
    }

    fn is_interrupting(&self) -> bool {
        self.cmos[B] & self.cmos[C] & (PERIODIC | ALARM | UPDATE) != 0
    }

    fn next_interrupt(&self, now: u64) -> Option<u64> {
        if self.is_interrupting() {
            return None;
        }
        let periodic = if self.cmos[B] & PERIODIC != 0 {
            self.next_periodic(now)
        } else {
            None
        };
        let counts_seconds = self.is_running() && self.cmos[B] & (ALARM | UPDATE) != 0;
        let next_second = counts_seconds.then(|| now + SECOND - self.time(now) % SECOND);
        [periodic, next_second].into_iter().flatten().min()
    }

    fn read(&mut self, index: usize, now: u64) -> u8 {
        if is_calendar(index) {
            self.show_time(now);
        }
        match index {
            A => {
                let is_imminent = self.time(now) % SECOND >= SECOND - UPDATE_WARNING;
                self.cmos[A] | bits_if(self.is_running() && is_imminent, UPDATE_IN_PROGRESS)
            }
            C => {
                let request = bits_if(self.is_interrupting(), INTERRUPT_REQUEST);
                let flags = std::mem::take(&mut self.cmos[C]);
                request | flags
            }
            _ => self.cmos[index],
        }
    }

    fn write(&mut self, index: usize, value: u8, now: u64) {
        let was_running = self.is_running();
        self.show_time(now);
        match index {
            A => self.cmos[A] = value & !UPDATE_IN_PROGRESS,
            B if value & SET != 0 => self.cmos[B] = value & !UPDATE,
            C | D => {}
            _ => self.cmos[index] = value,
        }
        if self.is_running() && (is_calendar(index) || !was_running) {
            // The first update comes half a second after the divider leaves its reset.
            let fraction = if index == A {
                SECOND / 2
            } else {
                self.time(now) % SECOND
            };
            self.take_time(now, fraction);
        }
    }
}

pub struct Rtc {
    state: Mutex<State>,
    clock: Arc<Clock>,
    timer: Timer,
    line: Line,
}

impl Rtc {
    /// A clock that shows the host's time in UTC, with the sizes that a BIOS reads from CMOS.
    pub fn new(clock: &Arc<Clock>, line: Line, ports: &Bus, ram_size: u64, cpus: u8) -> Arc<Self> {
        let state = Mutex::new(State {
            index: 0,
            cmos: first_cmos(ram_size, cpus),
            offset: clock.wall_origin(),
            flags_at: clock.now(),
        });
        let expire = |this: &Self| this.access(|_, _| ());
        let this = Arc::new_cyclic(|this| Self {
            state,
            clock: clock.clone(),
            timer: clock.timer_for(this, expire),
            line,
        });
        ports.insert_ports(port::RTC, 2, this.clone());
        this
    }

    /// Brings the flags up to date before `operation`, and the interrupt and its timer after it.
    fn access<T>(&self, operation: impl FnOnce(&mut State, u64) -> T) -> T {
        let mut state = self.state.lock();
        let now = self.clock.now();
        state.update_flags(now);
        let result = operation(&mut state, now);
        self.line.set(state.is_interrupting());
        self.timer.set(state.next_interrupt(now));
        result
    }

    pub fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub fn restore(&self, saved: &State) {
        let mut state = self.state.lock();
        *state = saved.clone();
        state.cmos.resize(SIZE, 0);
        self.line.hold(state.is_interrupting());
        let since = state.flags_at.min(self.clock.now());
        self.timer.set(state.next_interrupt(since));
    }
}

impl PortDevice for Rtc {
    fn read_port(&self, port: u16) -> u8 {
        if port == port::RTC {
            0xff
        } else {
            self.access(|state, now| state.read(usize::from(state.index) % SIZE, now))
        }
    }

    fn write_port(&self, port: u16, value: u8) {
        if port == port::RTC {
            self.state.lock().index = value;
        } else {
            self.access(|state, now| state.write(usize::from(state.index) % SIZE, value, now));
        }
    }
}
