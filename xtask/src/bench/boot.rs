//! The time from process start to the first output of the guest's init.

use std::process::Command;
use std::time::{Duration, Instant};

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
    let monitor = || {
        let mut command = Command::new(&vmm);
        command.args(["--accel", "soft", "--mem", "512M", "--cmdline", CMDLINE]);
        command
            .arg("--kernel")
            .arg(&kernel)
            .arg("--initrd")
            .arg(&initrd);
        command
    };
    let ours = || seconds(&mut monitor());
    let interpreted = || seconds(monitor().env("VMM_TRANSLATOR", "off"));
    let qemu = || {
        let mut command = Command::new("qemu-system-x86_64");
        command.args(
            "-M q35 -accel tcg -cpu max -m 512 -nodefaults -serial stdio -display none -no-reboot"
                .split(' '),
        );
        seconds(
            command
                .args(["-append", CMDLINE])
                .arg("-kernel")
                .arg(&kernel)
                .arg("-initrd")
                .arg(&initrd),
        )
    };
    options.compare("QEMU TCG", ["Start to init, s"], [&ours, &qemu]);
    println!();
    options.compare(
        "QEMU TCG",
        ["Start to init with the interpreter alone, s"],
        [&interpreted, &qemu],
    );
    println!(
        "\nThe idle guest takes {:.2}% of a host core.",
        100.0 * idle_load(&mut monitor())
    );
    Ok(())
}

/// The share of a core that the guest takes over ten seconds, once its boot has settled.
fn idle_load(command: &mut Command) -> f64 {
    let mut guest = Process::start(command);
    guest.expect("shell is ready");
    let busy = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", guest.id()))
            .unwrap()
            .flatten();
        let statistics =
            threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")));
        statistics
            .filter_map(|line| line.split(' ').next()?.parse().ok())
            .map(Duration::from_nanos)
            .sum::<Duration>()
    };
    std::thread::sleep(Duration::from_secs(3));
    let (start, before) = (Instant::now(), busy());
    std::thread::sleep(Duration::from_secs(10));
    busy()
        .saturating_sub(before)
        .div_duration_f64(start.elapsed())
}
