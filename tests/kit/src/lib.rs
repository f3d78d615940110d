//! Guests, the nested rig and a harness, for end-to-end tests and benchmarks. Every failure here is a panic.

mod again;
pub mod api;
pub mod assets;
pub mod engine;
pub mod monitor;
pub mod namespace;
pub mod net;
mod process;
pub mod rig;
pub mod skip;
pub mod usage;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use engine::Engine;
pub use process::{Finished, Process};
pub use tempfile::{TempDir, tempdir};

/// Whether tests are to take their long form.
pub fn full_run() -> bool {
    std::env::var_os("VMM_TEST_FULL").is_some()
}

/// Waits until `condition` holds.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + process::PATIENCE;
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
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(
        output.status.success(),
        "{command:?} ended with {}:\n{stdout}{stderr}",
        output.status
    );
    stdout
}

/// A shell that runs `script`, stops at its first failure, and finds the administrator's tools too.
pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args([
        "-ec",
        &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}"),
        "sh",
    ]);
    command
}
