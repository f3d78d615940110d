//! Keeps a test's network and mounts to itself.

use std::ffi::OsStr;
use std::process::Command;

use crate::{Process, again, output, shell, skip};

/// The variable that is set for a program in the namespaces.
const MARKER: &str = "VMM_ISOLATED";

/// A command that runs as root in new network and mount namespaces, which have no route out.
pub fn unshared(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--mount"]).arg(program);
    command.env(MARKER, "1");
    command
}

/// Whether this process was started by [`unshared`].
pub fn is_inside() -> bool {
    std::env::var_os(MARKER).is_some()
}

/// Brings up the loopback, which is down in a new network namespace.
pub fn raise_loopback() {
    output(&mut shell("ip link set lo up"));
}

/// Whether the host refuses the namespaces, for which this then notes a skip.
pub fn are_refused() -> bool {
    let trial = Process::run(&mut unshared("true"), "");
    let has_failed = trial.code != Some(0);
    if has_failed {
        let reason = trial.stderr.trim();
        skip::missing(format!("the permission to make namespaces ({reason})"));
    }
    has_failed
}

/// Runs `body` in [`unshared`] namespaces, with the loopback up. That means running the whole test
/// again there, so the test must have asked for its [`assets`](crate::assets) before this call.
pub fn isolated(body: impl FnOnce()) {
    if is_inside() {
        raise_loopback();
        return body();
    }
    if are_refused() {
        return;
    }
    let test = again::this_test();
    let mut command = unshared(test.get_program());
    command.args(test.get_args()).env_remove(skip::RECORD);
    let process = Process::start(&mut command).with_patience(again::PATIENCE);
    again::adopt("its namespaces", &process.finish());
}
