//! JSON as editors save it, with errors that name the line and the key.

use std::borrow::Cow;

use serde::Deserialize;

use crate::Fault;

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with LF.
///
/// JSON starts with an ASCII character, so the zeros among the first four bytes tell the encoding (RFC 4627, 3).
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Fault> {
    let (width, big_endian) = match bytes {
        [0, 0, _, _, ..] => (4, true),
        [_, _, 0, 0, ..] => (4, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        _ => (1, false),
    };
    let units = bytes.chunks(width).map(|unit| {
        let push = |value: u32, &byte: &u8| value << 8 | u32::from(byte);
        if big_endian {
            unit.iter().fold(0, push)
        } else {
            unit.iter().rfold(0, push)
        }
    });
    let text = match width {
        1 => Cow::Borrowed(str::from_utf8(bytes).map_err(|error| {
            let line = bytes[..error.valid_up_to()]
                .split(|&byte| byte == b'\n')
                .count();
            Fault::new(format!(
                "line {line} is not Unicode text; save the file as UTF-8"
            ))
        })?),
        _ => {
            let text = match width {
                2 => String::from_utf16(
                    &units
                        .filter_map(|unit| u16::try_from(unit).ok())
                        .collect::<Vec<_>>(),
                )
                .ok(),
                _ => units.map(char::from_u32).collect(),
            };
            let whole = text.filter(|_| bytes.len().is_multiple_of(width));
            whole
                .ok_or_else(|| {
                    Fault::new(format!(
                        "the text is not valid UTF-{}; save it as UTF-8",
                        8 * width
                    ))
                })?
                .into()
        }
    };
    if !text.starts_with('\u{feff}') && !text.contains('\r') {
        return Ok(text);
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .into())
}

/// Reads one JSON value.
pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Fault> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        let path = error.path().to_string();
        // A syntax error between keys ends the path in a question mark.
        match path.trim_end_matches(['?', '.']) {
            "" => Fault::new(error.inner()),
            field => Fault::field(field, error.inner()),
        }
    })?;
    deserializer.end().map_err(Fault::new)?;
    Ok(value)
}
