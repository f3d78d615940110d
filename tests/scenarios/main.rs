//! End-to-end tests of the `vmm` program and of its library. Each scenario is written once, and
//! runs on both engines.

mod api;
mod bad_input;
mod bare_metal;
mod bios;
mod clients;
mod confinement;
mod console;
mod container;
mod debian;
mod disk;
mod faults;
mod gdb;
mod images;
mod launchers;
mod linux;
mod machine;
mod root_disk;
mod router;
mod run;
mod share;
mod snapshot;
mod streams;
mod template;
mod usernet;
mod virtio;

use std::path::Path;
use std::process::Command;

use vmm_testkit::{Engine, PROGRAM, assets};

/// The program, with no argument. It is the one that was built with the tests, unless
/// `VMM_TEST_PROGRAM` names another.
fn program() -> Command {
    let path = std::env::var_os(PROGRAM).unwrap_or(env!("CARGO_BIN_EXE_vmm").into());
    // Cargo starts the tests in their package's directory, and they start the program in others.
    let mut command = Command::new(assets::repository().join(path));
    command.env_remove("VMM_ACCEL");
    command
}

/// The program, told to boot `kernel` on `engine`.
fn vmm(engine: Engine, kernel: &Path) -> Command {
    let mut command = program();
    command.args(["--accel", engine.accel()]);
    command.arg("--kernel").arg(kernel);
    command
}
