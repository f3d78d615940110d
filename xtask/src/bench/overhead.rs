//! What the monitor itself costs, beside Firecracker, with the least guest.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use vmm_testkit::api::json;
use vmm_testkit::assets;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::memory_mib;

use super::compare::{Comparison, milliseconds_since};
use super::options::BesideFirecracker;
use crate::error::Result;
use crate::host;

const ROWS: [&str; 5] = [
    "Process start to first byte, ms",
    "Resident memory, MiB",
    "Of that, not shared with other monitors, MiB",
    "Pause and save, ms",
    "Process start to restored guest's answer, ms",
];

fn measure(program: &Path, guest: &Path) -> [f64; ROWS.len()] {
    let directory = host::temporary_directory_on_disk().unwrap();
    let config = json!({
        "boot-source": {"kernel_image_path": guest},
        "machine-config": {"vcpu_count": 1, "mem_size_mib": 128},
        "drives": [],
    });
    fs::write(directory.path().join("config"), config.to_string()).unwrap();
    let launch = |arguments: &[&str]| {
        let mut command = Command::new(program);
        command.env("VMM_ACCEL", "kvm").args(["--level", "Off"]);
        Monitor::start(command.args(arguments), directory.path())
    };

    let start = Instant::now();
    let mut monitor = launch(&["--config-file", "config"]);
    monitor.process.expect(">");
    let first_byte = milliseconds_since(start);
    let resident = memory_mib(monitor.process.id(), "Rss");
    let private = memory_mib(monitor.process.id(), "Anonymous");

    let start = Instant::now();
    monitor.save("a", "Full");
    let save = milliseconds_since(start);
    drop(monitor);

    let start = Instant::now();
    let mut monitor = launch(&[]);
    monitor.load("a", false);
    monitor.process.send("!\n");
    monitor.process.expect("!");
    let restore = milliseconds_since(start);
    [first_byte, resident, private, save, restore]
}

pub fn run(options: &BesideFirecracker) -> Result {
    let vmm = options.common.monitors.vmm()?;
    let peer = options.peer()?;
    let guest = assets::guest("echo", &[]);
    let comparison = Comparison {
        runs: options.common.runs,
        peer: peer.name,
        rows: ROWS,
    };
    comparison.print(|| measure(&vmm, &guest), || measure(&peer.program, &guest));
    Ok(())
}
