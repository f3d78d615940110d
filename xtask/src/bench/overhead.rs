//! What the monitor itself costs: beside Firecracker with the least guest, and for each of many clones.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use vmm_testkit::api::json;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Process, assets, tempdir};

use crate::Result;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Firecracker's binary
    #[arg(long, value_name = "FILE")]
    firecracker: PathBuf,
    #[command(flatten)]
    common: super::Options,
}

#[derive(clap::Args)]
pub struct CloneOptions {
    /// How many clones run at once
    #[arg(long, default_value_t = 100)]
    count: u16,
    /// The monitor to measure, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
}

/// A line of a process's `smaps_rollup`, in MiB.
fn memory(process: &Process, key: &str) -> f64 {
    let rollup = fs::read_to_string(format!("/proc/{}/smaps_rollup", process.id())).unwrap();
    let kib = rollup.lines().find_map(|line| {
        line.strip_prefix(key)?
            .trim_end_matches("kB")
            .trim()
            .parse::<f64>()
            .ok()
    });
    kib.unwrap() / 1024.0
}

fn milliseconds(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}

fn measure(program: &Path, guest: &Path) -> [f64; 5] {
    // A temporary directory may be in RAM, where a durable save costs nothing.
    let directory = vmm_testkit::TempDir::new_in(assets::cache()).unwrap();
    let config = json!({
        "boot-source": {"kernel_image_path": guest},
        "machine-config": {"vcpu_count": 1, "mem_size_mib": 128},
        "drives": [],
    });
    fs::write(directory.path().join("config"), config.to_string()).unwrap();
    let launch = |arguments: &[&str]| {
        Monitor::start(
            Command::new(program)
                .env("VMM_ACCEL", "kvm")
                .args(["--level", "Off"])
                .args(arguments),
            directory.path(),
        )
    };

    let start = Instant::now();
    let mut monitor = launch(&["--config-file", "config"]);
    monitor.process.expect(">");
    let (first_byte, resident) = (milliseconds(start), memory(&monitor.process, "Rss:"));
    let private = memory(&monitor.process, "Anonymous:");

    let start = Instant::now();
    monitor.save("a", "Full");
    let save = milliseconds(start);
    drop(monitor);

    let start = Instant::now();
    let mut monitor = launch(&[]);
    monitor.load("a", false);
    monitor.process.send("!\n");
    monitor.process.expect("!");
    [first_byte, resident, private, save, milliseconds(start)]
}

pub fn run(options: &Options) -> Result {
    let absolute = |path: &Path| {
        path.canonicalize()
            .map_err(|error| format!("cannot find {}: {error}", path.display()))
    };
    let (vmm, firecracker, guest) = (
        absolute(&options.common.vmm()?)?,
        absolute(&options.firecracker)?,
        assets::guest("echo", &[]),
    );
    let rows = [
        "Process start to first byte, ms",
        "Resident memory, MiB",
        "Of that, not shared with other monitors, MiB",
        "Pause and save, ms",
        "Process start to restored guest's answer, ms",
    ];
    options.common.compare(
        "Firecracker",
        rows,
        [&|| measure(&vmm, &guest), &|| measure(&firecracker, &guest)],
    );
    Ok(())
}

pub fn clones(options: &CloneOptions) -> Result {
    crate::setup::install(&[crate::setup::KERNEL])?;
    let vmm = options
        .vmm
        .clone()
        .map_or_else(crate::release::build, Ok)?
        .canonicalize()
        .map_err(|error| error.to_string())?;
    let directory = tempdir().unwrap();
    let launch = || Monitor::start(&mut Command::new(&vmm), directory.path());
    let source = json!({
        "kernel_image_path": assets::small_kernel().join("vmlinux"),
        "initrd_path": assets::shell_initrd(),
        "boot_args": "console=ttyS0 quiet",
    });
    let mut first = launch();
    first.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 256}));
    first.process.expect("shell is ready");
    first.save("a", "Full");
    drop(first);

    let clone = |_| {
        let mut clone = launch();
        clone.load("a", false);
        (clone.process.ask("head -c 16 /dev/urandom | md5sum"), clone)
    };
    let (draws, clones): (std::collections::BTreeSet<_>, Vec<_>) =
        (0..options.count).map(clone).unzip();
    std::thread::sleep(std::time::Duration::from_secs(10));
    let sizes: Vec<_> = clones
        .iter()
        .map(|clone| memory(&clone.process, "Pss:"))
        .collect();
    let (mean, most) = (
        sizes.iter().sum::<f64>() / f64::from(options.count),
        sizes.iter().copied().fold(0.0, f64::max),
    );
    println!(
        "{} clones drew {} different random numbers.",
        clones.len(),
        draws.len()
    );
    println!(
        "After 10 s of idling, each has a PSS of {mean:.1} MiB on average and {most:.1} MiB at most."
    );
    Ok(())
}
