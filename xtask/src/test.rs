//! The whole test run, which is also CI's.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use vmm_testkit::{FULL_RUN, PROGRAM, assets, skip};

use crate::error::Result;
use crate::host::{self, cargo, run};
use crate::{layers, release, setup};

const SHELL_SCRIPTS: [&str; 2] = [".ci/run", "sandbox/kernel/build"];
/// The software engine's scenarios, and those that look for a panic, which an overflow is only
/// where it is checked for.
const CHECKED_SCENARIOS: [&str; 3] = ["::soft", "stress_ng", "_panics_"];

#[derive(clap::Args)]
pub struct Test {
    /// Runs the long checks too
    #[arg(long)]
    full: bool,
}

impl Test {
    pub fn run(&self) -> Result {
        setup::install(&[setup::TESTS, setup::KERNEL])?;
        lint()?;
        let program = release::build()?;

        let directory = host::temporary_directory()?;
        let record = directory.path().join("skips");
        host::write(&record, "")?;
        let verdict = self.run_tests(&program, &record);
        print_skips(&host::read(&record)?);
        verdict
    }

    fn run_tests(&self, program: &Path, record: &Path) -> Result {
        // The scenarios start the program that users get.
        let verdict = run(self.cargo_test(record).env(PROGRAM, program));
        if !self.full {
            return verdict;
        }

        // Some run again, with debug assertions and overflow checks, and with every instruction
        // translated at its first execution.
        let mut checked = self.cargo_test(record);
        checked.args(["--test", "scenarios", "--"]);
        checked.args(CHECKED_SCENARIOS);
        checked.env_remove(PROGRAM);
        checked.env("VMM_TRANSLATOR", "threshold=0");
        let checked_verdict = run(&mut checked);
        verdict.and(checked_verdict)
    }

    fn cargo_test(&self, record: &Path) -> Command {
        let mut command = cargo("test --workspace --locked --no-fail-fast");
        command.env(skip::RECORD, record);
        if self.full {
            command.env(FULL_RUN, "1");
        }
        command
    }
}

fn lint() -> Result {
    run(&mut cargo("fmt --all --check"))?;
    let mut shellcheck = Command::new("shellcheck");
    shellcheck.current_dir(assets::repository());
    run(shellcheck.args(SHELL_SCRIPTS))?;
    layers::check()?;
    let mut clippy = cargo("clippy --workspace --all-targets --locked");
    run(clippy.args(["--", "-D", "warnings"]))
}

fn print_skips(record: &str) {
    // A test that runs twice may skip twice.
    let skips: BTreeSet<_> = record.lines().collect();
    println!("\nChecks that this run left out: {}", skips.len());
    for skip in skips {
        println!("  {skip}");
    }
}
