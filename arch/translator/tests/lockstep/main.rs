//! Runs random programs through the translator and the interpreter, and compares all state at each
//! fault and at the end.
//!
//! `VMM_TEST_FULL` makes it 10 million programs. `LOCKSTEP_SEED` runs the one program that a
//! failure names.
#![allow(
    clippy::cast_possible_truncation,
    reason = "addresses and random numbers are cut to size"
)]

mod hostile;

use vmm_rigs::lockstep::pair::{Outcome, Pair};
use vmm_translator::Options;

/// Checks `count` programs that end, or a hundredth of that in a quick run.
fn check(options: &Options, first_seed: u64, count: u64) {
    let Some(mut pair) = Pair::new(options) else {
        return;
    };
    if let Ok(seed) = std::env::var("LOCKSTEP_SEED") {
        pair.check(seed.parse().unwrap(), &[]);
        return;
    }
    let count = if vmm_testkit::full_run() {
        count
    } else {
        count / 100
    };
    let mut ended = 0;
    let mut endless = 0;
    while ended < count {
        match pair.check(first_seed + ended + endless, &[]) {
            Outcome::Ended => ended += 1,
            Outcome::Endless => endless += 1,
        }
        assert!(endless < count / 10, "too many programs were dropped");
    }
    let statistics = pair.translator.statistics();
    println!("{count} programs, and {endless} more dropped as endless; {statistics}");
    assert!(
        statistics.instructions > count && statistics.flushes > 0,
        "the translator had too little to do"
    );
}

#[test]
fn all_code_translated() {
    let options = Options {
        threshold: 0,
        cache_size: 0,
        ..Options::default()
    };
    check(&options, 0, 5_000_000);
}

#[test]
fn translated_and_interpreted_code_mixed() {
    let options = Options {
        threshold: 1,
        cache_size: 0,
        ..Options::default()
    };
    check(&options, 1 << 32, 2_500_000);
}

#[test]
fn guards_for_the_other_vendor() {
    let usual = Options::default();
    let options = Options {
        threshold: 0,
        cache_size: 0,
        quick_loop: !usual.quick_loop,
        ..usual
    };
    check(&options, 2 << 32, 2_500_000);
}
