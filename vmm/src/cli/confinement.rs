//! The flags that change confinement.

use std::path::PathBuf;

use clap::Args;
use vmm_confine::{CustomFilters, Policy};

use crate::Error;
use crate::input::Input;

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
    pub fn apply(&self) -> Result<(), Error> {
        vmm_confine::set_policy(match &self.seccomp_filter {
            Some(path) => {
                let file = Input::open("seccomp filter", path)?;
                let filters = CustomFilters::parse(&file.read(0, file.size.min(1 << 20))?);
                Policy::Custom(filters.map_err(|problem| file.error(problem))?)
            }
            None if self.no_seccomp => Policy::Off,
            None => Policy::Default,
        });
        vmm_confine::report_violations(crate::console::terminal::restore);
        Ok(())
    }
}
