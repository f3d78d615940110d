//! Debian's programs on the software engine, on QEMU's TCG and on the host itself.

mod workloads;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use vmm_testkit::{Process, assets};

use self::workloads::{BUSY, INPUTS, PACKAGES, WORKLOADS};
use super::boot::{self, CMDLINE, qemu};
use super::compare::Samples;
use super::options::{BASELINE, Options};
use crate::error::{Error, Result};
use crate::setup;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    common: Options,
    /// Runs only the workloads whose names hold this text
    #[arg(long, value_name = "TEXT", default_value = "")]
    only: String,
}

/// What runs a shell.
enum Side {
    Vmm(PathBuf),
    Qemu,
    Host,
}

/// A shell in the directory of the inputs.
struct Shell(Process);

/// The output of a line of shell, and the time that it took by the host's clock.
struct Timed {
    output: String,
    seconds: f64,
}

impl Side {
    fn command(&self, inputs: &Path, cpus: u8) -> Command {
        let cpus = cpus.to_string();
        match self {
            Self::Vmm(program) => {
                let mut command = Command::new(program);
                command.args(["--accel", "soft", "--mem", "1G"]);
                command.args(["--cpus", &cpus, "--cmdline", CMDLINE]);
                command.arg("--kernel").arg(assets::cloud_kernel());
                command.arg("--initrd").arg(inputs.join("initrd"));
                command
            }
            Self::Qemu => {
                let mut command = qemu("q35", 1024);
                command.args(["-smp", &cpus, "-append", CMDLINE]);
                command.arg("-kernel").arg(assets::cloud_kernel());
                command.arg("-initrd").arg(inputs.join("initrd"));
                command
            }
            Self::Host => {
                let mut command = Command::new("dash");
                command.env_clear().env("PATH", "/usr/bin");
                command.current_dir(inputs.join("root/work"));
                command
            }
        }
    }

    fn shell(&self, cpus: u8) -> Shell {
        const PATIENCE: Duration = Duration::from_secs(120);
        let inputs = assets::cached("cpu-inputs", INPUTS, &[]);
        let mut process = Process::start(&mut self.command(&inputs, cpus)).with_patience(PATIENCE);
        if !matches!(self, Self::Host) {
            process.expect("init has started");
        }
        let mut shell = Shell(process);
        shell.time("true");
        shell
    }
}

impl Shell {
    fn time(&mut self, line: &str) -> Timed {
        let start = Instant::now();
        let script = format!("echo '<<' && {line} && echo '>>' || echo 'failed >>'\n");
        self.0.send(script);
        self.0.expect("<<");
        let output = self.0.expect(">>");
        let seconds = start.elapsed().as_secs_f64();
        Timed { output, seconds }
    }

    /// How much more work two busy processors do than one.
    fn gain(&mut self) -> f64 {
        let work = format!("{{ {BUSY}; {BUSY}; {BUSY}; }}");
        let alone = self.time(&work);
        let together = self.time(&format!("{{ {work} & {work}; wait; }}"));
        2.0 * alone.seconds / together.seconds
    }
}

/// A workload, and the seconds that it has taken on each side.
#[derive(Default)]
struct Row {
    name: &'static str,
    line: &'static str,
    ours: Samples,
    peer: Samples,
    host: Samples,
}

pub fn run(arguments: &Arguments) -> Result {
    setup::install(&[PACKAGES])?;
    let options = &arguments.common;
    let vmm = Side::Vmm(options.monitors.vmm()?);
    let peer = options.monitors.baseline()?.map_or(Side::Qemu, Side::Vmm);

    let mut rows = Vec::new();
    for &(name, line) in WORKLOADS {
        if name.contains(&arguments.only) {
            rows.push(Row {
                name,
                line,
                ..Row::default()
            });
        }
    }
    for _ in 0..options.runs {
        one_round(&vmm, &peer, &mut rows)?;
    }
    print_table(options.runs, &peer, &rows);

    if arguments.only.is_empty() {
        print_scaling(options.runs, &vmm, &peer);
        boot::run(options)?;
    }
    Ok(())
}

/// Each round boots anew, so every time includes the translation of the program.
fn one_round(vmm: &Side, peer: &Side, rows: &mut [Row]) -> Result {
    let mut our_shell = vmm.shell(1);
    let mut peers_shell = peer.shell(1);
    let mut hosts_shell = Side::Host.shell(1);
    for row in rows {
        let ours = our_shell.time(row.line);
        let peers = peers_shell.time(row.line);
        let hosts = hosts_shell.time(row.line);
        let all_agree = ours.output == hosts.output && peers.output == hosts.output;
        if !all_agree || hosts.output.contains("failed") {
            return Err(Error::WrongOutput {
                workload: row.name,
                outputs: vec![ours.output, peers.output, hosts.output],
            });
        }
        row.ours.add(ours.seconds);
        row.peer.add(peers.seconds);
        row.host.add(hosts.seconds);
    }
    Ok(())
}

fn print_table(runs: u16, peer: &Side, rows: &[Row]) {
    let (peer, peers) = match peer {
        Side::Qemu => ("QEMU TCG", "QEMU's"),
        _ => (BASELINE, "the baseline's"),
    };
    println!(
        "| Median of {runs}, s | vmm | {peer} | Host | Times {peers} speed \
         | Times the host's time |"
    );
    println!("|---|---|---|---|---|---|");
    let mut speedups = Vec::new();
    let mut slowdowns = Vec::new();
    for row in rows {
        let name = row.name;
        let ours = row.ours.median();
        let peer = row.peer.median();
        let host = row.host.median();
        let speedup = peer / ours;
        let slowdown = ours / host;
        println!("| {name} | {ours:.2} | {peer:.2} | {host:.2} | {speedup:.2} | {slowdown:.1} |");
        speedups.push(speedup);
        slowdowns.push(slowdown);
    }
    let speedup = geometric_mean(&speedups);
    let slowdown = geometric_mean(&slowdowns);
    println!("| Geometric mean | | | | {speedup:.2} | {slowdown:.1} |\n");
}

fn geometric_mean(values: &[f64]) -> f64 {
    let logarithms: f64 = values.iter().map(|value| value.ln()).sum();
    (logarithms / values.len() as f64).exp()
}

fn print_scaling(runs: u16, vmm: &Side, peer: &Side) {
    let mut shells = vec![vmm.shell(2), Side::Host.shell(2)];
    if matches!(peer, Side::Vmm(_)) {
        shells.push(peer.shell(2));
    }
    let mut gains = vec![Samples::default(); shells.len()];
    for _ in 0..runs {
        for (shell, gains) in shells.iter_mut().zip(&mut gains) {
            gains.add(shell.gain());
        }
    }

    let ours = gains[0].median();
    let host = gains[1].median();
    let percent = 100.0 * (ours - 1.0) / (host - 1.0);
    println!(
        "Two busy processors do {ours:.2} times the work of one, and {host:.2} on the host: \
         {percent:.0}% of its gain."
    );
    if let Some(baseline) = gains.get(2) {
        println!("Under the baseline they do {:.2}.", baseline.median());
    }
    println!();
}
