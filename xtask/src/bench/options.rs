//! What the benchmarks can be told.

use std::path::PathBuf;

use crate::error::Result;
use crate::{host, release};

/// What the tables call the monitor that `--baseline` names.
pub const BASELINE: &str = "Baseline";

#[derive(clap::Args)]
pub struct Monitors {
    /// The monitor to measure, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
    /// Another build of this monitor to compare with, in place of QEMU or Firecracker
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
}

impl Monitors {
    pub fn vmm(&self) -> Result<PathBuf> {
        release::given_or_built(self.vmm.as_deref())
    }

    pub fn baseline(&self) -> Result<Option<PathBuf>> {
        self.baseline.as_deref().map(host::absolute).transpose()
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// How often to run each side
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    pub runs: u16,
    #[command(flatten)]
    pub monitors: Monitors,
}

#[derive(clap::Args)]
pub struct BesideFirecracker {
    /// Firecracker's program
    #[arg(long, value_name = "FILE")]
    #[arg(required_unless_present = "baseline", conflicts_with = "baseline")]
    firecracker: Option<PathBuf>,
    #[command(flatten)]
    pub common: Options,
}

/// A program that takes Firecracker's flags.
pub struct Peer {
    pub name: &'static str,
    /// The option that has named it.
    pub option: &'static str,
    pub program: PathBuf,
}

impl BesideFirecracker {
    pub fn peer(&self) -> Result<Peer> {
        if let Some(program) = self.common.monitors.baseline()? {
            return Ok(Peer {
                name: BASELINE,
                option: "--baseline",
                program,
            });
        }
        let program = self.firecracker.as_ref().expect("clap demands one of two");
        Ok(Peer {
            name: "Firecracker",
            option: "--firecracker",
            program: host::absolute(program)?,
        })
    }
}
