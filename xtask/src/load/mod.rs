//! Load tests. Each panics if a write that was acknowledged is lost, or if the monitor's
//! holdings grow.

mod crowd;
mod cycles;
mod guest;
mod soak;

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;

use vmm_testkit::{assets, namespace};

use crate::error::{Error, Result};
use crate::{host, release, setup};

#[derive(clap::Args)]
pub struct Load {
    /// The monitor to load, in place of a fresh release build
    #[arg(long, value_name = "FILE", overrides_with = "vmm")]
    vmm: Option<PathBuf>,
    /// How many machines start and stop in turn
    #[arg(long, value_name = "N", default_value_t = 1000)]
    cycles: u16,
    /// How many machines run at once
    #[arg(long, value_name = "N", default_value_t = 100)]
    crowd: u16,
    /// How long the soak lasts
    #[arg(long, value_name = "MINUTES", default_value_t = 30)]
    soak: u16,
}

impl Load {
    pub fn run(self) -> Result {
        if !namespace::is_inside() {
            return self.run_again_without_a_route_out();
        }
        namespace::raise_loopback();
        let vmm = release::given_or_built(self.vmm.as_deref())?;
        if self.cycles != 0 {
            let directory = host::temporary_directory_on_disk()?;
            cycles::run(&vmm, directory.path(), self.cycles);
        }
        if self.crowd != 0 {
            let directory = host::temporary_directory_on_disk()?;
            crowd::run(&vmm, directory.path(), self.crowd);
        }
        if self.soak != 0 {
            let directory = host::temporary_directory_on_disk()?;
            let length = Duration::from_mins(self.soak.into());
            soak::run(&vmm, directory.path(), length);
        }
        Ok(())
    }

    /// Fetches and builds all that needs the network first.
    fn run_again_without_a_route_out(self) -> Result {
        setup::install(&[setup::KERNEL, "busybox-static cpio iproute2"])?;
        assets::small_kernel();
        assets::shell_initrd();
        let vmm = release::given_or_built(self.vmm.as_deref())?;

        let mut again = namespace::unshared(host::this_program()?);
        again.args(std::env::args_os().skip(1));
        let source = again.arg("--vmm").arg(vmm).exec();
        Err(Error::start(&again, source))
    }
}
