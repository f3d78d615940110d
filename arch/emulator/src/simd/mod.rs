//! MMX, SSE, AVX and their relatives, and the instructions that save and restore their state.
//!
//! Arithmetic runs on the host's own unit, one 128-bit lane at a time, so that a single
//! [`host::Kernel`] serves the MMX, SSE and AVX forms of an instruction. Whatever only moves data
//! is plain Rust.

/// A [`Handler`] that calls a function with further, constant arguments.
macro_rules! bind {
    ($function:path $(, $argument:expr)*) => {
        (|cpu, insn| $function(cpu, insn $(, $argument)*)) as $crate::decode::Handler
    };
}

#[macro_use]
mod host;

mod avx512;
mod float;
mod integer;
mod lanes;
mod masked;
mod moves;
mod operand;
mod save;
mod unmasked;

use iced_x86::{EncodingKind, Instruction};

use crate::decode::Handler;

/// The handler of a SIMD instruction, unless this host lacks the unit that would execute it.
pub(crate) fn handler(instruction: &Instruction) -> Option<Handler> {
    if instruction.encoding() == EncodingKind::EVEX {
        return avx512::handler(instruction);
    }
    let on_host = || integer::handler(instruction).or_else(|| float::handler(instruction));
    moves::handler(instruction)
        .or_else(|| on_host().filter(|_| host::executes(instruction)))
        .or_else(|| save::handler(instruction))
        .or_else(|| masked::handler(instruction))
        .or_else(|| avx512::opmask_handler(instruction))
}
