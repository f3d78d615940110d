//! JSON as editors save it, with errors that name the line and the key.

use std::borrow::Cow;

use serde::Deserialize;

use crate::Fault;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with LF.
///
/// JSON starts with an ASCII character, so the zeros among the first four bytes tell the encoding
/// (RFC 4627, 3).
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Fault> {
    let text: Cow<'_, str> = match bytes {
        [0, 0, _, _, ..] => utf_32(bytes, u32::from_be_bytes)?.into(),
        [_, _, 0, 0, ..] => utf_32(bytes, u32::from_le_bytes)?.into(),
        [0xfe, 0xff, ..] | [0, _, ..] => utf_16(bytes, u16::from_be_bytes)?.into(),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf_16(bytes, u16::from_le_bytes)?.into(),
        _ => utf_8(bytes)?.into(),
    };
    if !text.starts_with(BYTE_ORDER_MARK) && !text.contains('\r') {
        return Ok(text);
    }
    let unmarked = text.trim_start_matches(BYTE_ORDER_MARK);
    Ok(unmarked.replace("\r\n", "\n").replace('\r', "\n").into())
}

fn utf_8(bytes: &[u8]) -> Result<&str, Fault> {
    str::from_utf8(bytes).map_err(|error| {
        let valid = &bytes[..error.valid_up_to()];
        let line = valid.split(|&byte| byte == b'\n').count();
        Fault::new(format!(
            "line {line} is not Unicode text; save the file as UTF-8"
        ))
    })
}

fn utf_16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let invalid = || Fault::new("the text is not valid UTF-16; save it as UTF-8");
    let (units, []) = bytes.as_chunks() else {
        return Err(invalid());
    };
    let units: Vec<_> = units.iter().copied().map(read_unit).collect();
    String::from_utf16(&units).map_err(|_| invalid())
}

fn utf_32(bytes: &[u8], read_unit: fn([u8; 4]) -> u32) -> Result<String, Fault> {
    let invalid = || Fault::new("the text is not valid UTF-32; save it as UTF-8");
    let (units, []) = bytes.as_chunks() else {
        return Err(invalid());
    };
    let letters = units.iter().map(|&unit| char::from_u32(read_unit(unit)));
    letters.collect::<Option<String>>().ok_or_else(invalid)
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
