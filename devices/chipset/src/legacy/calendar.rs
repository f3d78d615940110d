//! Dates and binary-coded decimals, as the RTC and the PIT keep them.

use crate::low_u8;

pub const DAY: u64 = 24 * 60 * 60;
const FIRST_YEAR: u64 = 1970;

pub fn to_bcd(value: u64) -> u8 {
    low_u8(value / 10 % 10 * 16 + value % 10)
}

pub fn from_bcd(value: u8) -> u8 {
    (value >> 4) * 10 + (value & 0xf)
}

fn month_lengths(year: u64) -> [u64; 12] {
    let leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    [
        31,
        28 + u64::from(leap),
        31,
        30,
        31,
        30,
        31,
        31,
        30,
        31,
        30,
        31,
    ]
}

/// The year, month and day that follow 1 January 1970 by `days`.
pub fn date_of(mut days: u64) -> (u64, u64, u64) {
    let mut year = FIRST_YEAR;
    loop {
        for (month, length) in (1..).zip(month_lengths(year)) {
            if days < length {
                return (year, month, days + 1);
            }
            days -= length;
        }
        year += 1;
    }
}

/// The inverse of [`date_of`]. Earlier years count as 1970.
pub fn days_of(year: u64, month: u8, day: u8) -> u64 {
    let months = month_lengths(year)
        .into_iter()
        .take(usize::from(month).saturating_sub(1));
    (FIRST_YEAR..year)
        .flat_map(month_lengths)
        .chain(months)
        .sum::<u64>()
        + u64::from(day.saturating_sub(1))
}
