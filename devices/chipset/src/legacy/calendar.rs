//! Dates and binary-coded decimals, as the RTC and the PIT keep them.

use vmm_memory::to_usize;

use crate::bits::low_u8;

pub const DAY: u64 = 24 * 60 * 60;
const FIRST_YEAR: u64 = 1970;

pub fn to_bcd(value: u64) -> u8 {
    let tens = value / 10 % 10;
    let ones = value % 10;
    low_u8((tens << 4) | ones)
}

pub fn from_bcd(value: u8) -> u8 {
    (value >> 4) * 10 + (value & 0xf)
}

fn month_lengths(year: u64) -> [u64; 12] {
    let leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    let feb = if leap { 29 } else { 28 };
    [31, feb, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
}

/// A day of the Gregorian calendar. Months and days count from 1.
pub struct Date {
    pub year: u64,
    pub month: u64,
    pub day: u64,
}

impl Date {
    /// The date that follows 1 January 1970 by `days`.
    pub fn from_days(mut days: u64) -> Self {
        let mut year = FIRST_YEAR;
        loop {
            for (month, length) in (1..).zip(month_lengths(year)) {
                if days < length {
                    return Self {
                        year,
                        month,
                        day: days + 1,
                    };
                }
                days -= length;
            }
            year += 1;
        }
    }

    /// The inverse of [`from_days`](Self::from_days). Earlier years count as 1970.
    pub fn to_days(&self) -> u64 {
        let in_earlier_years: u64 = (FIRST_YEAR..self.year).flat_map(month_lengths).sum();
        let earlier_months = to_usize(self.month.saturating_sub(1));
        let in_earlier_months: u64 = month_lengths(self.year).iter().take(earlier_months).sum();
        in_earlier_years + in_earlier_months + self.day.saturating_sub(1)
    }
}
