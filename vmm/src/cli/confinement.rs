//! The flags that change confinement.

use std::path::{Path, PathBuf};

use clap::Args;
use vmm_confine::{Confinement, CustomFilters};
use vmm_host::{FileError, Input, terminal};

/// Far more than any file of filters takes.
const MAX_FILTER_FILE: u64 = 1 << 20;

#[derive(Args)]
pub struct ConfinementArguments {
    /// Runs without seccomp filters and Landlock
    #[arg(long, conflicts_with = "seccomp_filter")]
    no_seccomp: bool,
    /// Filters in place of the built-in ones, as Firecracker's seccompiler-bin writes them
    #[arg(long, value_name = "FILE")]
    seccomp_filter: Option<PathBuf>,
}

impl ConfinementArguments {
    /// The confinement that the flags ask for. From now on, a forbidden call is reported by number.
    pub fn load(&self) -> Result<Confinement, FileError> {
        vmm_confine::report_violations(terminal::restore);
        if let Some(path) = &self.seccomp_filter {
            return Ok(Confinement::custom(read_filters(path)?));
        }
        if self.no_seccomp {
            return Ok(Confinement::off());
        }
        Ok(Confinement::built_in())
    }
}

fn read_filters(path: &Path) -> Result<CustomFilters, FileError> {
    let file = Input::open("seccomp filter", path)?;
    let bytes = file.read_head(MAX_FILTER_FILE)?;
    CustomFilters::parse(&bytes).map_err(|problem| file.error(problem))
}
