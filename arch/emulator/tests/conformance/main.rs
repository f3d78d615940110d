//! The emulator against the instruction set as a whole: every form, the host's processor, and a real 80286.
#![allow(
    clippy::cast_possible_truncation,
    reason = "random values are cut to the size of their operands"
)]

mod coverage;
mod features;
mod forms;
mod judge;
mod rig;
mod values;
#[path = "../../examples/vectors/run.rs"]
mod vectors;
mod x87;

use std::fs::File;

use vectors::machine;

/// A processor with 2 MiB of RAM.
fn processor(cpuid: vmm_x86::cpuid::Cpuid) -> vmm_emulator::Cpu {
    judge::reserve_low_addresses();
    machine::processor(cpuid).unwrap()
}

/// A number from the environment. The default is `full` under `cargo xtask test --full`, and otherwise `quick`.
fn setting(name: &str, quick: u64, full: u64) -> u64 {
    let default = if std::env::var_os("VMM_TEST_FULL").is_some() {
        full
    } else {
        quick
    };
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// Says something that the test harness would otherwise hide.
fn announce(text: &str) {
    use std::io::Write;
    std::io::stderr()
        .write_all(format!("{text}\n").as_bytes())
        .unwrap();
}

#[test]
fn every_case_captured_from_a_real_80286_passes() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/vectors/real-mode.jsonl.gz"
    );
    let file = match File::open(path) {
        Err(error) if std::env::var_os("CI").is_none() => {
            return announce(&format!("SKIPPED: {path}: {error}"));
        }
        file => file.unwrap(),
    };
    judge::reserve_low_addresses();
    let tally = vectors::run(file, &mut std::io::stdout()).unwrap();
    assert_eq!((tally.passed, tally.failed), (63_109, 0));
}
