//! The time from process start to the first output of the guest's init.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use vmm_testkit::{Process, assets};

use super::compare::Comparison;
use super::options::{BASELINE, Options};
use crate::error::Result;

pub const CMDLINE: &str = "console=ttyS0 quiet panic=-1";
const READY: &str = "shell is ready";

/// QEMU's TCG, with the guest's console on its standard streams.
pub fn qemu(machine: &str, memory_mib: u32) -> Command {
    let mut command = Command::new("qemu-system-x86_64");
    command.args(["-M", machine, "-m", &memory_mib.to_string()]);
    command.args("-accel tcg -cpu max -nodefaults".split(' '));
    command.args("-serial stdio -display none -no-reboot".split(' '));
    command
}

fn qemu_command() -> Command {
    let mut command = qemu("q35", 512);
    command.args(["-append", CMDLINE]);
    command.arg("-kernel").arg(assets::cloud_kernel());
    command.arg("-initrd").arg(assets::shell_initrd());
    command
}

fn translating(vmm: &Path) -> Command {
    let mut command = Command::new(vmm);
    command.args(["--accel", "soft", "--mem", "512M", "--cmdline", CMDLINE]);
    command.arg("--kernel").arg(assets::cloud_kernel());
    command.arg("--initrd").arg(assets::shell_initrd());
    command
}

fn interpreting(vmm: &Path) -> Command {
    let mut command = translating(vmm);
    command.env("VMM_TRANSLATOR", "off");
    command
}

fn seconds_to_init(command: &mut Command) -> f64 {
    let start = Instant::now();
    let mut guest = Process::start(command);
    guest.expect(READY);
    start.elapsed().as_secs_f64()
}

pub fn run(options: &Options) -> Result {
    let vmm = options.monitors.vmm()?;
    let baseline = options.monitors.baseline()?;
    let compare = |row, monitor: fn(&Path) -> Command| {
        let mut ours = monitor(&vmm);
        let (peer, mut theirs) = match &baseline {
            Some(baseline) => (BASELINE, monitor(baseline)),
            None => ("QEMU TCG", qemu_command()),
        };
        let comparison = Comparison {
            runs: options.runs,
            peer,
            rows: [row],
        };
        comparison.print(
            || [seconds_to_init(&mut ours)],
            || [seconds_to_init(&mut theirs)],
        );
        println!();
    };
    compare("Start to init, s", translating);
    compare("Start to init with the interpreter alone, s", interpreting);

    let percent = 100.0 * idle_load(&vmm);
    println!("The idle guest takes {percent:.2}% of a host core.");
    if let Some(baseline) = &baseline {
        let percent = 100.0 * idle_load(baseline);
        println!("Under the baseline it takes {percent:.2}%.");
    }
    Ok(())
}

/// The share of a core that the guest takes, once its boot has settled.
fn idle_load(vmm: &Path) -> f64 {
    const SETTLING: Duration = Duration::from_secs(3);
    const WATCHING: Duration = Duration::from_secs(10);
    let mut guest = Process::start(&mut translating(vmm));
    guest.expect(READY);
    std::thread::sleep(SETTLING);

    let start = Instant::now();
    let before = time_on_processors(&guest);
    std::thread::sleep(WATCHING);
    let busy = time_on_processors(&guest).saturating_sub(before);
    busy.div_duration_f64(start.elapsed())
}

/// By the scheduler's own count, which is finer than the ticks of `/proc/PID/stat`.
fn time_on_processors(process: &Process) -> Duration {
    let mut total = Duration::ZERO;
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    for thread in threads.flatten() {
        // A thread may have ended meanwhile.
        let Ok(statistics) = fs::read_to_string(thread.path().join("schedstat")) else {
            continue;
        };
        let (nanoseconds, _) = statistics.split_once(' ').unwrap();
        total += Duration::from_nanos(nanoseconds.parse().unwrap());
    }
    total
}
