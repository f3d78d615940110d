//! Times as people type them.

use std::time::Duration;

#[derive(Debug, thiserror::Error)]
#[error("write a time above zero, such as 5s, 1.5m or 200ms")]
pub struct InvalidTime;

/// A bare number is seconds.
pub fn parse(text: &str) -> Result<Duration, InvalidTime> {
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let unit_in_seconds = match unit.to_ascii_lowercase().as_str() {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86400.0,
        _ => return Err(InvalidTime),
    };
    let number: f64 = number.trim().parse().map_err(|_| InvalidTime)?;
    let time = Duration::try_from_secs_f64(number * unit_in_seconds).map_err(|_| InvalidTime)?;
    if time.is_zero() {
        return Err(InvalidTime);
    }
    Ok(time)
}
