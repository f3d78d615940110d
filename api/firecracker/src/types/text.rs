//! Why a string is no value of a type that is written as one.

use std::num::ParseIntError;

/// A string that cannot be read. Each variant holds it as `text`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum ParseError {
    #[error("{text:?} is no 32-bit number; write one like \"0x80000001\"")]
    Number { text: String, source: ParseIntError },
    #[error("{text:?} is no bitmap; write 0b and up to {bits} of 0, 1 and x")]
    Bitmap { text: String, bits: u32 },
    #[error("{text:?} is no capability; write one like \"56\" or \"!56\"")]
    Capability { text: String, source: ParseIntError },
    #[error("{text:?} is no MAC address; write one like 06:00:ac:10:00:02")]
    MacAddress { text: String },
    #[error("{text:?} is no level; choose Off, Error, Warning, Info, Debug or Trace")]
    LogLevel { text: String },
}
