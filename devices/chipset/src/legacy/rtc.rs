//! The MC146818 real-time clock and its CMOS memory.
//!
//! The calendar and the interrupt flags are worked out from the clock when they are read.

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::acpi::port;
use vmm_x86::layout::{self, KIB, MIB};

use super::calendar::{DAY, date_of, days_of, from_bcd, to_bcd};
use crate::bus::{Bus, PortDevice};
use crate::clock::{Clock, SECOND, Timer, scale, scale_up};
use crate::interrupts::Line;
use crate::saved::Rtc as State;
use crate::{low_u8, low_u16};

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

const CRYSTAL: u64 = 32_768;
const UPDATE_WARNING: u64 = 244_000;

fn is_calendar(index: usize) -> bool {
    matches!(index, SECONDS | MINUTES | HOURS | WEEKDAY..=YEAR | CENTURY)
}

impl State {
    fn is_running(&self) -> bool {
        self.cmos[B] & SET == 0 && self.cmos[A] & DIVIDER_RESET != DIVIDER_RESET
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

    /// The seconds, minutes and hours registers at a time given in seconds.
    fn time_of_day(&self, seconds: u64) -> [u8; 3] {
        let hour = seconds % DAY / 3600;
        let hours = match self.cmos[B] & HOURS_24 {
            0 => self.encode((hour + 11) % 12 + 1) | if hour >= 12 { PM } else { 0 },
            _ => self.encode(hour),
        };
        [
            self.encode(seconds % 60),
            self.encode(seconds / 60 % 60),
            hours,
        ]
    }

    /// Brings the calendar registers up to date.
    fn show_time(&mut self, now: u64) {
        if !self.is_running() {
            return;
        }
        let seconds = self.time(now) / SECOND;
        [self.cmos[SECONDS], self.cmos[MINUTES], self.cmos[HOURS]] = self.time_of_day(seconds);
        let (year, month, day) = date_of(seconds / DAY);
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
        let get = |index| self.decode(self.cmos[index]);
        let hour = match self.cmos[B] & HOURS_24 {
            0 => {
                self.decode(self.cmos[HOURS] & !PM) % 12
                    + if self.cmos[HOURS] & PM != 0 { 12 } else { 0 }
            }
            _ => get(HOURS),
        };
        let [century, year, hour, minute, second] = [
            get(CENTURY).min(24),
            get(YEAR),
            hour,
            get(MINUTES),
            get(SECONDS),
        ]
        .map(u64::from);
        let days = days_of(century * 100 + year, get(MONTH), get(DAY_OF_MONTH));
        let seconds = days * DAY + hour * 3600 + minute * 60 + second;
        self.offset = seconds
            .saturating_mul(SECOND)
            .saturating_add(fraction)
            .wrapping_sub(now);
    }

    /// The periodic interrupt's interval, in cycles of the crystal.
    fn period(&self) -> Option<u64> {
        match self.cmos[A] & 0xf {
            _ if self.cmos[A] & DIVIDER_RESET == DIVIDER_RESET => None,
            0 => None,
            rate @ (1 | 2) => Some(1 << (rate + 6)),
            rate => Some(1 << (rate - 1)),
        }
    }

    fn next_periodic(&self, after: u64) -> Option<u64> {
        let period = self.period()?;
        Some(scale_up(
            (scale(after, CRYSTAL, SECOND) / period + 1) * period,
            SECOND,
            CRYSTAL,
        ))
    }

    /// Sets the flags of what has happened since the last call.
    fn update_flags(&mut self, now: u64) {
        let since = std::mem::replace(&mut self.flags_at, now).min(now);
        if self.next_periodic(since).is_some_and(|time| time <= now) {
            self.cmos[C] |= PERIODIC;
        }
        let (before, after) = (self.time(since) / SECOND, self.time(now) / SECOND);
        if self.is_running() && after > before {
            let alarm = [SECONDS, MINUTES, HOURS].map(|index| self.cmos[index + 1]);
            let rings = |second| {
                self.time_of_day(second)
                    .iter()
                    .zip(alarm)
                    .all(|(&is, want)| want >= 0xc0 || is == want)
            };
            let rang = (before + 1..=after.min(before + DAY)).any(rings);
            self.cmos[C] |= UPDATE | if rang { ALARM } else { 0 };
        }
    }

    fn is_interrupting(&self) -> bool {
        self.cmos[B] & self.cmos[C] & (PERIODIC | ALARM | UPDATE) != 0
    }

    fn next_interrupt(&self, now: u64) -> Option<u64> {
        let periodic = self
            .next_periodic(now)
            .filter(|_| self.cmos[B] & PERIODIC != 0);
        let counts_seconds = self.is_running() && self.cmos[B] & (ALARM | UPDATE) != 0;
        let second = counts_seconds.then(|| now + SECOND - self.time(now) % SECOND);
        periodic
            .into_iter()
            .chain(second)
            .min()
            .filter(|_| !self.is_interrupting())
    }

    fn read(&mut self, index: usize, now: u64) -> u8 {
        match index {
            A if self.is_running() && self.time(now) % SECOND >= SECOND - UPDATE_WARNING => {
                return self.cmos[A] | UPDATE_IN_PROGRESS;
            }
            C => return u8::from(self.is_interrupting()) << 7 | std::mem::take(&mut self.cmos[C]),
            _ if is_calendar(index) => self.show_time(now),
            _ => {}
        }
        self.cmos[index]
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
            self.take_time(
                now,
                if index == A {
                    SECOND / 2
                } else {
                    self.time(now) % SECOND
                },
            );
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
        let mut cmos = vec![0; SIZE];
        (cmos[A], cmos[B], cmos[D]) = (0x26, HOURS_24, 0x80);
        let low = ram_size.min(layout::MMIO_HOLE.start);
        let (extended, above_16m) = (
            low.saturating_sub(MIB) / KIB,
            low.saturating_sub(16 * MIB) / (64 * KIB),
        );
        for (index, value) in [
            (0x15, 640),
            (0x17, extended),
            (0x30, extended),
            (0x34, above_16m),
        ] {
            cmos[index..index + 2].copy_from_slice(&low_u16(value.min(0xffff)).to_le_bytes());
        }
        cmos[0x5b..0x5e].copy_from_slice(&((ram_size - low) / (64 * KIB)).to_le_bytes()[..3]);
        cmos[0x5f] = cpus.saturating_sub(1);
        let state = Mutex::new(State {
            index: 0,
            cmos,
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
        self.timer
            .set(state.next_interrupt(state.flags_at.min(self.clock.now())));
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
