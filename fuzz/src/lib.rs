//! The fuzz targets. `docs/fuzzing.md` says how to run them.
//!
//! Each is a function of bytes that panics on a finding. It reads the bytes as a series of choices,
//! builds something valid from them, and damages that, so it needs neither seeds nor a dictionary.
//! It returns whether the input got past the outer checks, which lets the tests see a target that
//! has stopped reaching anything.
#![allow(
    clippy::cast_possible_truncation,
    reason = "any value is welcome, cut to any size"
)]

pub mod agent;
pub mod api;
pub mod chipset;
pub mod emulator;
pub mod image;
pub mod kernel;
pub mod network;
pub mod share;
pub mod snapshot;
pub mod translator;
pub mod virtio;

mod compress;
mod input;
mod instance;
mod jail;
mod json;
mod monitor;
mod requests;
#[cfg(test)]
mod tests;

/// The program for a target: libFuzzer's under `cargo fuzz`, and else one that runs the files it is
/// given.
#[macro_export]
macro_rules! program {
    ($target:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|data: &[u8]| {
            $crate::$target::run(data);
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            for path in std::env::args_os().skip(1) {
                $crate::$target::run(&std::fs::read(path)?);
            }
            Ok(())
        }
    };
}
