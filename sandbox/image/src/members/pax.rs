//! The records of a PAX header, each `LENGTH KEY=VALUE` and a line feed. A value may hold any byte.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use crate::error::TarError;

struct Record {
    key: Vec<u8>,
    value: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Records(Vec<Record>);

pub(super) fn decimal<T: FromStr>(digits: &[u8]) -> Result<T, TarError> {
    let digits = str::from_utf8(digits).map_err(|_| TarError::BadNumber)?;
    digits.parse().map_err(|_| TarError::BadNumber)
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// The first record, and what follows it.
fn first_record(bytes: &[u8]) -> Option<(Record, &[u8])> {
    let (length, _) = split_once(bytes, b' ')?;
    let (line, rest) = bytes.split_at_checked(decimal(length).ok()?)?;
    let (_, assignment) = split_once(line.strip_suffix(b"\n")?, b' ')?;
    let (key, value) = split_once(assignment, b'=')?;
    let record = Record {
        key: key.into(),
        value: value.into(),
    };
    Some((record, rest))
}

impl Records {
    pub fn parse(mut bytes: &[u8]) -> Result<Self, TarError> {
        let mut records = Vec::new();
        while bytes.first().is_some_and(|&byte| byte != 0) {
            let (record, rest) = first_record(bytes).ok_or(TarError::BadRecord)?;
            records.push(record);
            bytes = rest;
        }
        Ok(Self(records))
    }

    /// Every value of a key, in order.
    pub fn all(&self, key: &str) -> impl Iterator<Item = &[u8]> {
        let records = self.0.iter();
        let own = records.filter(move |record| record.key == key.as_bytes());
        own.map(|record| &record.value[..])
    }

    /// The last value of a key. An empty one takes back those before it.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.all(key).last().filter(|value| !value.is_empty())
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>, TarError> {
        self.get(key).map(decimal).transpose()
    }

    /// Seconds since 1970, perhaps with a fraction. An earlier time becomes 1970.
    pub fn time(&self, key: &str) -> Result<Option<Duration>, TarError> {
        const NANOSECOND_DIGITS: usize = 9;
        let Some(text) = self.get(key) else {
            return Ok(None);
        };
        if text.starts_with(b"-") {
            return Ok(Some(Duration::ZERO));
        }
        let (seconds, fraction) = split_once(text, b'.').unwrap_or((text, b""));
        let mut nanoseconds = fraction.to_vec();
        nanoseconds.resize(NANOSECOND_DIGITS, b'0');
        let time = Duration::new(decimal(seconds)?, decimal(&nanoseconds)?);
        Ok(Some(time))
    }

    pub fn extended_attributes(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let mut attributes = BTreeMap::new();
        for Record { key, value } in &self.0 {
            if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
                attributes.insert(name.into(), value.clone());
            }
        }
        attributes
    }
}
