//! Random programs, run on the translator and on the interpreter side by side.
#![allow(
    clippy::cast_possible_truncation,
    reason = "addresses and random numbers are cut to size"
)]

mod builder;
pub mod machine;
pub mod pair;
pub mod program;
mod random;
