//! Benchmarks. Each runs the monitor and a peer in turns, so that both meet the same noise, and
//! compares medians.

mod boot;
mod clones;
mod compare;
mod cpu;
mod io;
mod options;
mod overhead;
mod sandbox;
mod scale;
mod share;

use self::options::Options;
use crate::error::Result;
use crate::setup;

#[derive(clap::Subcommand)]
pub enum Bench {
    /// Times process start to the guest's init, on the software engine and on QEMU's TCG
    Boot(Options),
    /// Times Debian's programs on the software engine, on QEMU's TCG and on the host
    Cpu(cpu::Arguments),
    /// Runs fio and iperf3 on KVM, in the nested rig if need be, beside Firecracker
    Io(io::Arguments),
    /// Measures start, memory, save and restore on the host's KVM, beside Firecracker
    Overhead(options::BesideFirecracker),
    /// Measures the memory that each of many clones of a 256 MiB Linux takes
    Clones(clones::Arguments),
    /// Times a warm `vmm run -- true` on the software engine, beside a cold boot of QEMU's microvm
    Run(Options),
    /// Times the usual amount of RAM, drives, image and output, and ten times as much
    Scale(Options),
    /// Times a build in a share, beside the same build on the guest's own disk
    Share(Options),
}

impl Bench {
    pub fn run(self) -> Result {
        setup::install(&[setup::TESTS])?;
        match self {
            Self::Boot(options) => boot::run(&options),
            Self::Cpu(arguments) => cpu::run(&arguments),
            Self::Io(arguments) => io::run(&arguments),
            Self::Overhead(options) => overhead::run(&options),
            Self::Clones(arguments) => clones::run(&arguments),
            Self::Run(options) => sandbox::run(&options),
            Self::Scale(options) => scale::run(&options),
            Self::Share(options) => share::run(&options),
        }
    }
}
