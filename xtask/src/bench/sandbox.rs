//! A warm `vmm run -- true`, beside a cold boot of the same kernel on QEMU's `microvm`.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use vmm_testkit::{Process, TempDir, assets, output, shell};

use super::boot::{CMDLINE, qemu};
use super::compare::{Comparison, milliseconds_since};
use super::options::{BASELINE, Options};
use crate::error::Result;
use crate::host;

/// A monitor's command line, with a root and a cache of its own.
struct Run {
    command: Command,
    _directory: TempDir,
}

impl Run {
    fn new(vmm: &Path) -> Result<Self> {
        let directory = host::temporary_directory()?;
        let make_root = r#"mkdir -p root/bin; cp "$(command -v busybox)" root/bin/true"#;
        output(shell(make_root).current_dir(&directory));
        let mut command = Command::new(vmm);
        command.args("run --accel soft --rootfs root -- true".split(' '));
        command.current_dir(&directory).env("VMM_CACHE", "cache");
        command.env("VMM_KERNEL", assets::small_kernel().join("bzImage"));
        Ok(Self {
            command,
            _directory: directory,
        })
    }

    fn milliseconds(&mut self) -> f64 {
        let start = Instant::now();
        Process::run(&mut self.command, "").expect_status(0);
        milliseconds_since(start)
    }
}

fn milliseconds_of_qemu() -> f64 {
    let mut command = qemu("microvm", 512);
    command.args(["-append", &format!("{CMDLINE} tsc_early_khz=2000000")]);
    let kernel = assets::small_kernel().join("vmlinux");
    command.arg("-kernel").arg(kernel);
    command.arg("-initrd").arg(assets::shell_initrd());
    let start = Instant::now();
    let mut guest = Process::start(&mut command);
    guest.expect("shell is ready");
    milliseconds_since(start)
}

pub fn run(options: &Options) -> Result {
    let mut ours = Run::new(&options.monitors.vmm()?)?;
    let beside = |peer| Comparison {
        runs: options.runs,
        peer,
        rows: ["Start to exit, ms"],
    };
    match options.monitors.baseline()? {
        Some(baseline) => {
            let mut theirs = Run::new(&baseline)?;
            beside(BASELINE).print(|| [ours.milliseconds()], || [theirs.milliseconds()]);
        }
        None => {
            let comparison = beside("QEMU microvm, to init");
            comparison.print(|| [ours.milliseconds()], || [milliseconds_of_qemu()]);
        }
    }
    Ok(())
}
