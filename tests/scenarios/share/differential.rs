//! One random program runs in a guest's share and in a directory of the host. This test's own
//! binary is that program.

use std::fs;
use std::process::Command;

use rustix::process::{getegid, geteuid};
use vmm_testkit::{full_run, output, this_test};

use super::random_program::{OPERATIONS, Program, describe_tree};
use crate::run::Sandbox;

/// The variable that makes the test the program, for this many seeds.
const SEEDS: &str = "VMM_TEST_FILE_SEEDS";
const STEPS: usize = 1000;

/// Each seed gets a directory of its own.
fn be_the_program(seeds: u64) {
    println!();
    for seed in 0..seeds {
        fs::create_dir(seed.to_string()).unwrap();
        std::env::set_current_dir(seed.to_string()).unwrap();
        Program::run(seed, STEPS);
        std::env::set_current_dir("..").unwrap();
    }
}

fn steps(output: &str) -> Vec<&str> {
    let lines = output.lines();
    lines.filter(|line| line.starts_with("step ")).collect()
}

fn in_guest(sandbox: &Sandbox, program: &Command, seeds: usize) -> String {
    let flags = format!(
        "--share {}:/program --share share:/share:rw --workdir /share --user {}:{} \
         --env {SEEDS}={seeds}",
        program.get_program().display(),
        geteuid().as_raw(),
        getegid().as_raw()
    );
    let arguments: Vec<_> = program.get_args().flat_map(|word| word.to_str()).collect();
    let script = format!("/program {}", arguments.join(" "));
    let finished = sandbox.with_hosts_programs(&flags, &script);
    finished.expect_status(0).stdout.clone()
}

#[test]
fn random_operations_end_as_on_the_host() {
    if let Ok(seeds) = std::env::var(SEEDS) {
        return be_the_program(seeds.parse().unwrap());
    }
    let seeds = if full_run() { 200 } else { 20 };
    let sandbox = Sandbox::soft();
    let share = sandbox.directory.path().join("share");
    let reference = sandbox.directory.path().join("reference");
    fs::create_dir(&share).unwrap();
    fs::create_dir(&reference).unwrap();

    let mut program = this_test();
    let seen = in_guest(&sandbox, &program, seeds);
    let expected = output(
        program
            .env(SEEDS, seeds.to_string())
            .current_dir(&reference),
    );
    let seen = steps(&seen);
    let expected = steps(&expected);
    for (index, step) in expected.iter().enumerate() {
        let before = &expected[index.saturating_sub(20)..index];
        assert_eq!(seen.get(index), Some(step), "after {before:#?}");
    }
    for (name, _) in OPERATIONS {
        let success = format!(" {name}: done");
        let has_succeeded = expected.iter().any(|step| step.contains(&success));
        assert!(has_succeeded, "{name} has always failed");
    }
    for seed in (0..seeds).map(|seed| seed.to_string()) {
        let left = describe_tree(&share.join(&seed));
        assert_eq!(left, describe_tree(&reference.join(&seed)), "seed {seed}");
    }
}
