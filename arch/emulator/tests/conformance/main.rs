//! The emulator against the instruction set as a whole: every form, the host's processor, and a
//! real 80286.
#![allow(
    clippy::cast_possible_truncation,
    reason = "random values are cut to the size of their operands"
)]

mod coverage;
mod judge;
mod x87;

use std::fs::File;

use vmm_rigs::emulator::{machine, vectors};
use vmm_testkit::skip;

/// A processor with 2 MiB of RAM.
fn processor(cpuid: vmm_x86::cpuid::Cpuid) -> vmm_emulator::Cpu {
    judge::reserve_low_addresses();
    machine::processor(cpuid).unwrap()
}

/// A number from the environment. The default is `full` under `cargo xtask test --full`, and
/// otherwise `quick`.
fn setting(name: &str, quick: u64, full: u64) -> u64 {
    match std::env::var(name) {
        Ok(text) => text
            .parse()
            .unwrap_or_else(|_| panic!("{name} must be a number")),
        Err(_) if vmm_testkit::full_run() => full,
        Err(_) => quick,
    }
}

#[test]
fn every_case_captured_from_a_real_80286_passes() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/vectors/real-mode.jsonl.gz"
    );
    let file = match File::open(path) {
        Ok(file) => file,
        Err(error) => return skip::missing(format_args!("{path}: {error}")),
    };
    judge::reserve_low_addresses();
    let tally = vectors::run(file, &mut std::io::stdout()).unwrap();
    assert_eq!(tally.failed, 0);
    assert_eq!(tally.passed, 63_109);
}
