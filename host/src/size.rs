//! Sizes as people type them.

const MIB: u64 = 1 << 20;

/// Why a text is no size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidSize {
    #[error("write a size like 512M or 1.5G")]
    Malformed,
    #[error("it is too large; write a size like 512M or 1.5G")]
    TooLarge,
}

/// Reads `512M`, `512m`, `512MiB`, `1.5G` or a bare number of MiB, and rounds up to whole MiB.
pub fn parse(text: &str) -> Result<u64, InvalidSize> {
    let text = text.trim().to_ascii_lowercase();
    let unit_start = text
        .find(|letter: char| !letter.is_ascii_digit() && letter != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let unit: u128 = match unit.trim_start() {
        "k" | "kb" | "kib" => 1 << 10,
        "" | "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return Err(InvalidSize::Malformed),
    };

    // 1.5 is read as 15 tenths, so that nothing is rounded on the way.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = [whole, fraction].concat();
    let numerator: u128 = digits.parse().map_err(|_| InvalidSize::Malformed)?;
    let places = u32::try_from(fraction.len()).map_err(|_| InvalidSize::Malformed)?;
    let denominator = 10u128.checked_pow(places).ok_or(InvalidSize::Malformed)?;

    let scaled = numerator.checked_mul(unit).ok_or(InvalidSize::TooLarge)?;
    let bytes = u64::try_from(scaled.div_ceil(denominator)).map_err(|_| InvalidSize::TooLarge)?;
    bytes
        .checked_next_multiple_of(MIB)
        .ok_or(InvalidSize::TooLarge)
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
