//! Sizes as people type them.

use vmm_x86::layout::MIB;

/// Reads `512M`, `512m`, `512MiB`, `1.5G` or a bare number of MiB, and rounds up to whole MiB.
pub fn parse(text: &str) -> Result<u64, String> {
    let invalid = || "write a size like 512M or 1.5G".to_string();
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len()),
    );
    let shift = match unit.trim_start() {
        "k" | "kb" | "kib" => 10,
        "" | "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(invalid()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().map_err(|_| invalid())?;
    let divisor = u32::try_from(fraction.len())
        .ok()
        .and_then(|places| 10u128.checked_pow(places))
        .ok_or_else(invalid)?;
    let bytes = digits
        .checked_mul(1 << shift)
        .and_then(|bytes| u64::try_from(bytes.div_ceil(divisor)).ok());
    bytes
        .and_then(|bytes| bytes.checked_next_multiple_of(MIB))
        .ok_or_else(|| format!("it is too large; {}", invalid()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_type() {
        for (text, mib) in [
            ("512M", 512),
            ("512m", 512),
            ("512MiB", 512),
            ("512", 512),
            ("1G", 1024),
            ("1.5G", 1536),
            ("2 GB", 2048),
            ("0.1g", 103),
            ("2048k", 2),
        ] {
            assert_eq!(parse(text), Ok(mib * MIB), "{text}");
        }
        for text in [
            "",
            "M",
            ".",
            "-1G",
            "1.2.3G",
            "12X",
            "1e9",
            "99999999999T",
            "999999999999999999999999999999999999999999",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
