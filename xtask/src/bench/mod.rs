//! Benchmarks. Each runs the monitor and a peer in turns, so that both meet the same noise, and compares medians.

mod boot;
mod cpu;
mod io;
mod overhead;
mod sandbox;
mod scale;

use std::path::PathBuf;

use crate::{Result, release};

#[derive(clap::Subcommand)]
pub enum Bench {
    /// Times process start to the guest's init, on the software engine and on QEMU's TCG
    Boot(Options),
    /// Times Debian's programs on the software engine, on QEMU's TCG and on the host
    Cpu(cpu::Arguments),
    /// Runs fio and iperf3 on KVM, in the nested rig if need be, beside Firecracker
    Io(io::IoOptions),
    /// Measures start, memory, save and restore on the host's KVM, beside Firecracker
    Overhead(overhead::Options),
    /// Measures the memory that each of many clones of a 256 MiB Linux takes
    Clones(overhead::CloneOptions),
    /// Times a warm `vmm run -- true` on the software engine, beside a cold boot of QEMU's microvm
    Run(Options),
    /// Times the usual amount of RAM, drives, image and output, and ten times as much
    Scale(Options),
}

/// What every benchmark can be told.
#[derive(clap::Args)]
pub struct Options {
    /// How often to run each side
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The monitor to measure, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
}

impl Options {
    fn vmm(&self) -> Result<PathBuf> {
        self.vmm.clone().map_or_else(release::build, Ok)
    }

    /// Takes `N` measurements of us and of the peer, after a round that warms caches, and prints a table of them.
    fn compare<const N: usize>(
        &self,
        peer: &str,
        rows: [&str; N],
        sides: [&dyn Fn() -> [f64; N]; 2],
    ) {
        let rounds: Vec<_> = (0..=self.runs).map(|_| sides.map(|side| side())).collect();
        println!(
            "| Median of {} (least to most) | vmm | {peer} | Ratio |\n|---|---|---|---|",
            self.runs
        );
        for (row, name) in rows.into_iter().enumerate() {
            let [(ours, our_text), (theirs, their_text)] = [0, 1].map(|side| {
                let mut values: Vec<_> = rounds[1..].iter().map(|round| round[side][row]).collect();
                values.sort_by(f64::total_cmp);
                let median = values[values.len() / 2];
                (
                    median,
                    format!(
                        "{median:.2} ({:.2} to {:.2})",
                        values[0],
                        values[values.len() - 1]
                    ),
                )
            });
            println!(
                "| {name} | {our_text} | {their_text} | {:.2} |",
                ours / theirs
            );
        }
    }
}

impl Bench {
    pub fn run(self) -> Result {
        match self {
            Self::Overhead(options) => overhead::run(&options),
            Self::Clones(options) => overhead::clones(&options),
            Self::Run(options) => sandbox::run(&options),
            Self::Scale(options) => scale::run(&options),
            Self::Boot(options) => boot::run(&options),
            Self::Cpu(options) => cpu::run(&options),
            Self::Io(options) => io::run(&options),
        }
    }
}
