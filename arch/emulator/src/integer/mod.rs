//! The general-purpose instructions, a family to a file.

pub(crate) mod arithmetic;
pub(crate) mod bcd;
pub(crate) mod bits;
pub(crate) mod branch;
pub(crate) mod exchange;
pub(crate) mod flags;
pub(crate) mod host;
pub(crate) mod moves;
pub(crate) mod multiply;
pub(crate) mod stack;
pub(crate) mod string;
