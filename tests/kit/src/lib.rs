//! Guests, the nested rig and a harness, for end-to-end tests and benchmarks. Every failure here
//! is a panic.

mod again;
pub mod api;
pub mod assets;
pub mod engine;
pub mod monitor;
pub mod namespace;
pub mod net;
mod process;
pub mod puppet;
pub mod rig;
pub mod skip;
pub mod state_file;
mod tsc;
pub mod usage;

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use again::this_test;
pub use engine::Engine;
pub use process::{Finished, PATIENCE, Process};
pub use tempfile::{TempDir, tempdir, tempdir_in};

/// The variable that gives tests their long form.
pub const FULL_RUN: &str = "VMM_TEST_FULL";
/// The variable that names the program for the scenarios to start.
pub const PROGRAM: &str = "VMM_TEST_PROGRAM";
/// The variable that names the first release's program, for the scenarios that need it.
pub const RELEASED_PROGRAM: &str = "VMM_RELEASED_PROGRAM";

/// Whether tests are to take their long form.
pub fn full_run() -> bool {
    std::env::var_os(FULL_RUN).is_some()
}

/// Waits until `condition` holds.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs a command that must succeed, and returns its output.
pub fn output(command: &mut Command) -> String {
    let result = command.stdin(Stdio::null()).output();
    let output = result.unwrap_or_else(|error| {
        panic!("cannot start {command:?}: {error}; `cargo xtask setup` installs it")
    });
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?} ended with {}:\n{stdout}{stderr}",
        output.status
    );
    stdout.into()
}

/// A shell that runs `script`, stops at its first failure, and finds the administrator's tools too.
pub fn shell(script: &str) -> Command {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin\n{script}");
    let mut command = Command::new("sh");
    command.args(["-ec", &script, "sh"]);
    command
}

/// Runs a [`shell`] script that must succeed in `directory`, and returns its output.
pub fn run_in(directory: impl AsRef<Path>, script: &str) -> String {
    output(shell(script).current_dir(directory))
}

/// The program and the arguments of `inner`, after the words of a launcher such as `strace -f`.
pub fn launched_by(launcher: &str, inner: &Command) -> Command {
    let mut words = launcher.split_whitespace();
    let mut command = Command::new(words.next().expect("the launcher has a name"));
    command.args(words);
    command.arg(inner.get_program()).args(inner.get_args());
    if let Some(directory) = inner.get_current_dir() {
        command.current_dir(directory);
    }
    command
}
