//! The time from process start to the first output of the guest's init.

use std::process::Command;
use std::time::Instant;

use vmm_testkit::{Process, assets};

use super::Options;
use crate::Result;

const CMDLINE: &str = "console=ttyS0 quiet panic=-1";

pub fn run(options: &Options) -> Result {
    let (vmm, kernel) = (options.vmm()?, assets::cloud_kernel());
    let initrd = assets::shell_initrd();
    let seconds = |command: &mut Command| {
        let start = Instant::now();
        let mut guest = Process::start(command);
        guest.expect("shell is ready");
        [start.elapsed().as_secs_f64()]
    };
    let ours = || {
        let mut command = Command::new(&vmm);
        command.args(["--accel", "soft", "--mem", "512M", "--cmdline", CMDLINE]);
        seconds(command.arg("--kernel").arg(&kernel).arg("--initrd").arg(&initrd))
    };
    let qemu = || {
        let mut command = Command::new("qemu-system-x86_64");
        command.args("-M q35 -accel tcg -cpu max -m 512 -nodefaults -serial stdio -display none -no-reboot".split(' '));
        seconds(command.args(["-append", CMDLINE]).arg("-kernel").arg(&kernel).arg("-initrd").arg(&initrd))
    };
    options.compare("QEMU TCG", ["Start to init, s"], [&ours, &qemu]);
    Ok(())
}
