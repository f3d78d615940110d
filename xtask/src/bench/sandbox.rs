//! A warm `vmm run -- true`, beside a cold boot of the same kernel on QEMU's `microvm`.

use std::process::Command;
use std::time::Instant;

use vmm_testkit::{Process, assets, output, shell, tempdir};

use super::Options;
use crate::Result;

pub fn run(options: &Options) -> Result {
    let (vmm, kernel, initrd) = (
        options.vmm()?,
        assets::small_kernel(),
        assets::shell_initrd(),
    );
    let directory = tempdir().map_err(|error| format!("cannot make a directory: {error}"))?;
    output(
        shell(r#"mkdir -p root/bin; cp "$(command -v busybox)" root/bin/true"#)
            .current_dir(&directory),
    );
    let ours = || {
        let mut command = Command::new(&vmm);
        command
            .current_dir(&directory)
            .env("VMM_CACHE", "cache")
            .env("VMM_KERNEL", kernel.join("bzImage"));
        let start = Instant::now();
        Process::run(
            command.args("run --accel soft --rootfs root -- true".split(' ')),
            "",
        )
        .expect_status(0);
        [start.elapsed().as_secs_f64() * 1000.0]
    };
    let qemu = || {
        let mut command = Command::new("qemu-system-x86_64");
        command.args(
            "-M microvm -accel tcg -cpu max -m 512 -nodefaults -serial stdio -display none -no-reboot".split(' '),
        );
        command.args([
            "-append",
            "console=ttyS0 quiet panic=-1 tsc_early_khz=2000000",
        ]);
        let start = Instant::now();
        let mut guest = Process::start(
            command
                .arg("-kernel")
                .arg(kernel.join("vmlinux"))
                .arg("-initrd")
                .arg(&initrd),
        );
        guest.expect("shell is ready");
        [start.elapsed().as_secs_f64() * 1000.0]
    };
    options.compare(
        "QEMU microvm, to init",
        ["Start to exit, ms"],
        [&ours, &qemu],
    );
    Ok(())
}
