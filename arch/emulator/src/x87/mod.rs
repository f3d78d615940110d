//! The x87 instructions.

use iced_x86::Instruction;

use crate::decode::Handler;

/// The handler of an instruction of this family.
pub(crate) fn handler(_raw: &Instruction) -> Option<Handler> {
    None
}
