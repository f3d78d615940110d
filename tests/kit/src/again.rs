//! Runs the current test a second time, in a place that its own process cannot enter.

use std::process::Command;
use std::time::Duration;

use crate::{Finished, skip};

/// How long a whole test may take there.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1800);

/// The command that runs the current test, and no other.
pub fn this_test() -> Command {
    let thread = std::thread::current();
    let name = thread.name().expect("a test's thread has the test's name");
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", name, "--nocapture", "--color=never"]);
    command
}

/// Makes the verdict of [`this_test`] the current test's own, and its skips too.
#[track_caller]
pub(crate) fn adopt(place: &str, finished: &Finished) {
    skip::relay(&finished.stdout);
    skip::relay(&finished.stderr);
    let has_passed = finished.code == Some(0) && finished.stdout.contains(" 1 passed");
    assert!(has_passed, "in {place}: {finished}");
}
