//! The flags that change confinement.

use std::path::PathBuf;

use clap::Args;
use vmm_confine::{Confinement, CustomFilters};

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
        self.apply_with(1)
    }

    pub fn apply_with(&self, failure_status: u8) -> Result<(), Error> {
        let confinement = match &self.seccomp_filter {
            Some(path) => {
                let file = Input::open("seccomp filter", path)?;
                let filters = CustomFilters::parse(&file.read(0, file.size.min(1 << 20))?);
                Confinement::custom(filters.map_err(|problem| file.error(problem))?)
            }
            None if self.no_seccomp => Confinement::off(),
            None => Confinement::built_in(),
        };
        _ = crate::CONFINEMENT.set(confinement.with_failure_status(failure_status));
        vmm_confine::report_violations(crate::console::terminal::restore);
        Ok(())
    }
}
