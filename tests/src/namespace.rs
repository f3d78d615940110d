//! Keeps a test's network and mounts to itself.

use std::process::Command;
use std::time::Duration;

use crate::{Process, output, shell};

const MARKER: &str = "VMM_ISOLATED";

/// A command that runs as root in new network and mount namespaces, which have no route out.
pub fn unshared(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("unshare");
    command.args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"));
    command
        .args(["--net", "--mount"])
        .arg(program)
        .env(MARKER, "1");
    command
}

/// Whether this process was started by [`unshared`]. If so, it brings the loopback up.
pub fn settle_in() -> bool {
    std::env::var_os(MARKER)
        .inspect(|_| _ = output(&mut shell("ip link set lo up")))
        .is_some()
}

/// Runs `body` in [`unshared`] namespaces, with the loopback up. That means running the whole test again there, so
/// the test must have asked for its [`assets`](crate::assets) before this call.
pub fn isolated(body: impl FnOnce()) {
    if settle_in() {
        return body();
    }
    let mut test = unshared(std::env::current_exe().unwrap());
    test.args([
        "--exact",
        std::thread::current().name().unwrap(),
        "--nocapture",
        "--color=never",
    ]);
    let finished = Process::start(&mut test)
        .with_patience(Duration::from_secs(1800))
        .finish();
    finished.expect_status(0).expect_stdout(" 1 passed");
}
