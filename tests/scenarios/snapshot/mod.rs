//! Saves and restores guests.

mod files;
mod linux;
mod msrs;
mod page_server;
mod paths;
mod released;
mod ticker;

use std::path::Path;
use std::process::Command;

use vmm_testkit::Engine;
use vmm_testkit::monitor::Monitor;

pub use self::ticker::check_count;

/// The program on `engine`, with a processor that every engine here can offer.
fn command(engine: Engine) -> Command {
    let mut command = crate::program();
    command.args(["--level", "Warning", "--accel", engine.accel()]);
    // A KVM without hardware behind it may list too few features for a named level.
    let cpu = match engine {
        Engine::HostKvm => "host",
        Engine::Soft | Engine::Kvm => "x86-64-v2",
    };
    command.args(["--cpu", cpu]);
    command
}

fn start(engine: Engine, directory: &Path) -> Monitor {
    Monitor::start(&mut command(engine), directory)
}

/// A new process that runs the snapshot `name`, and tracks written pages.
fn restore(engine: Engine, directory: &Path, name: &str) -> Monitor {
    let mut monitor = start(engine, directory);
    monitor.load(name, true);
    monitor
}
