//! Load tests. Each panics if a write that was acknowledged is lost, or if the monitor's holdings grow.

mod crowd;
mod cycles;
mod guest;
mod soak;

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;

use vmm_testkit::{TempDir, assets, namespace};

use crate::{Result, release, setup};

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
        let vmm = self.vmm.ok_or("give --vmm FILE")?;
        // A temporary directory may be in RAM, where a flush costs nothing.
        let directory = || {
            TempDir::new_in(assets::cache())
                .map_err(|error| format!("cannot make a directory: {error}"))
        };
        if self.cycles != 0 {
            cycles::run(&vmm, directory()?.path(), self.cycles);
        }
        if self.crowd != 0 {
            crowd::run(&vmm, directory()?.path(), self.crowd);
        }
        if self.soak != 0 {
            soak::run(
                &vmm,
                directory()?.path(),
                Duration::from_mins(self.soak.into()),
            );
        }
        Ok(())
    }

    fn run_again_without_a_route_out(self) -> Result {
        setup::install(&[setup::KERNEL, "busybox-static cpio iproute2"])?;
        let _fetched = (assets::small_kernel(), assets::shell_initrd());
        let vmm = self.vmm.map_or_else(release::build, Ok)?;
        let vmm = vmm
            .canonicalize()
            .map_err(|error| format!("cannot find {}: {error}", vmm.display()))?;
        let this = std::env::current_exe()
            .map_err(|error| format!("cannot find this program: {error}"))?;
        let error = namespace::unshared(this)
            .args(std::env::args_os().skip(1))
            .arg("--vmm")
            .arg(vmm)
            .exec();
        Err(format!("cannot start unshare: {error}"))
    }
}
