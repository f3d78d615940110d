//! The time-stamp counter.

use super::arithmetic::{scale, scale_up};

/// A rate of one cycle in a nanosecond.
const UNIT_RATE: u64 = 1 << 32;
const KHZ_IN_A_GHZ: u64 = 1_000_000;

/// A processor's time-stamp counter, as a function of the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tsc {
    /// Cycles per nanosecond, with 32 bits after the point. Reading the counter then needs no
    /// division.
    rate: u64,
    /// The counter's value when the clock reads zero.
    pub offset: u64,
}

impl Tsc {
    /// A counter that starts with the clock.
    pub fn new(khz: u32) -> Self {
        Self {
            rate: scale_up(khz.max(1).into(), UNIT_RATE, KHZ_IN_A_GHZ),
            offset: 0,
        }
    }

    /// The counter's value at a time.
    #[inline]
    pub fn at(self, time: u64) -> u64 {
        scale(time, self.rate, UNIT_RATE).wrapping_add(self.offset)
    }

    /// The first time, from `now` on, at which the counter is at least `value`.
    pub fn reaches(self, value: u64, now: u64) -> u64 {
        let cycles = value.saturating_sub(self.at(now));
        now.saturating_add(scale_up(cycles, UNIT_RATE, self.rate))
    }
}
