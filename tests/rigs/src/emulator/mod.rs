//! A bare machine for the emulator, with instructions, operands and states to put into it.
#![allow(
    clippy::cast_possible_truncation,
    reason = "random values are cut to the size of their operands"
)]

pub mod features;
pub mod forms;
pub mod machine;
pub mod modes;
pub mod values;
pub mod vectors;
