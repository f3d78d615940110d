//! An x86 processor in software.
//!
//! A [`Cpu`] executes instructions against a [`Platform`]: one at a time for the rescue path and
//! the debugger, or in predecoded blocks under an [`Interpreter`]. It is the definition of the
//! semantics for the translator, which builds on [`internals`].
//!
//! "SDM" in comments is the Intel 64 and IA-32 Architectures Software Developer's Manual.
#![allow(
    clippy::cast_possible_truncation,
    reason = "cutting values down to operand sizes is an emulator's trade"
)]

mod attention;
mod cpu;
mod decode;
mod execute;
mod fault;
mod integer;
mod interpreter;
mod mapping;
mod memory;
mod operand;
mod platform;
mod report;
mod simd;
mod system;
mod x87;

pub use attention::Attention;
pub use cpu::Cpu;
pub use execute::Stop;
pub use fault::Exception;
pub use interpreter::{BlockRun, Interpreter};
pub use memory::bus_lock::BusLock;
pub use platform::{HostPage, Page, Platform};
pub use report::InstructionReport;

/// What the translator shares with the interpreter. Nothing else should need it.
pub mod internals {
    pub use crate::decode::{Insn, MAX_LENGTH};
    pub use crate::mapping::LowMapping;
    pub use crate::memory::Direction;
    pub use crate::memory::code::{CANONICAL_MARGIN, CodeAddress};
    pub use crate::memory::tlb::{self, Privilege};
}
