//! The clock's unit, and conversions between rates.

/// One second, in the clock's unit.
pub const SECOND: u64 = 1_000_000_000;

/// Computes `value * numerator / denominator`, rounded down and saturated.
pub fn scale(value: u64, numerator: u64, denominator: u64) -> u64 {
    let product = u128::from(value) * u128::from(numerator);
    u64::try_from(product / u128::from(denominator)).unwrap_or(u64::MAX)
}

/// Like [`scale`], but rounded up.
pub fn scale_up(value: u64, numerator: u64, denominator: u64) -> u64 {
    let product = u128::from(value) * u128::from(numerator);
    u64::try_from(product.div_ceil(denominator.into())).unwrap_or(u64::MAX)
}
