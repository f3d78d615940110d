//! The memory that each of many clones of one snapshot takes.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use vmm_testkit::api::json;
use vmm_testkit::assets;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::memory_mib;

use super::options::Monitors;
use crate::error::Result;
use crate::{host, setup};

const IDLE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many clones run at once
    #[arg(long, default_value_t = 100)]
    count: u16,
    #[command(flatten)]
    monitors: Monitors,
}

pub fn run(arguments: &Arguments) -> Result {
    setup::install(&[setup::KERNEL])?;
    measure(&arguments.monitors.vmm()?, arguments.count)?;
    if let Some(baseline) = arguments.monitors.baseline()? {
        println!("\nUnder the baseline:");
        measure(&baseline, arguments.count)?;
    }
    Ok(())
}

fn measure(vmm: &Path, count: u16) -> Result {
    let directory = host::temporary_directory()?;
    let launch = || Monitor::start(&mut Command::new(vmm), directory.path());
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

    let mut clones = Vec::new();
    let mut draws = BTreeSet::new();
    for _ in 0..count {
        let mut clone = launch();
        clone.load("a", false);
        draws.insert(clone.process.ask("head -c 16 /dev/urandom | md5sum"));
        clones.push(clone);
    }
    std::thread::sleep(IDLE);

    let size = |clone: &Monitor| memory_mib(clone.process.id(), "Pss");
    let sizes: Vec<_> = clones.iter().map(size).collect();
    let mean = sizes.iter().sum::<f64>() / f64::from(count);
    let most = sizes.iter().copied().fold(0.0, f64::max);
    let different = draws.len();
    println!("{count} clones drew {different} different random numbers.");
    println!(
        "After {} s of idling, each has a PSS of {mean:.1} MiB on average \
         and {most:.1} MiB at most.",
        IDLE.as_secs()
    );
    Ok(())
}
