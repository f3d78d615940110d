//! Set-up, test and benchmark commands, run as `cargo xtask COMMAND`.

mod bench;
mod dist;
mod error;
mod fixtures;
mod fuzz;
mod host;
mod layers;
mod load;
mod metadata;
mod order;
mod release;
mod setup;
mod suites;
mod test;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use clap::Parser;
use vmm_testkit::assets;

use crate::error::{Error, Result};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Gets Debian's cloud kernel, builds the monitor and boots to a shell
    Demo {
        /// More arguments for the monitor
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Builds the monitor as a static program for release, and prints its path
    Build,
    /// Watches the monitor start on KVM, and writes down the order in which a release build links
    /// its code
    Order(order::Order),
    /// Makes a Debian package with the static monitor, its manual and the small kernel, and prints
    /// its path
    Dist(dist::Dist),
    /// Installs what the tests need, checks format and lints, and runs every test
    Test(test::Test),
    /// Checks that crates and modules depend on each other as docs/architecture.md says
    Layers,
    /// Installs the Debian packages that tests and benchmarks need
    Setup,
    /// Builds the small guest kernel, unless it is cached, and prints its path
    Kernel,
    /// Runs kvm-unit-tests and test386.asm, which you have built, on the software engine and on
    /// QEMU
    Suites(suites::Suites),
    /// Has a released monitor write the snapshots that all later ones must load
    Fixtures(fixtures::Fixtures),
    /// Runs the fuzz targets, with `cargo fuzz`, which you have installed
    Fuzz(fuzz::Fuzz),
    /// Runs many machines in turn, many at once, and a soak; a part whose number is 0 is left out
    Load(load::Load),
    /// Measures the monitor beside a peer
    #[command(subcommand)]
    Bench(bench::Bench),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Demo { arguments } => demo(&arguments),
        Task::Build => build(),
        Task::Order(order) => order.run(),
        Task::Dist(dist) => dist.run(),
        Task::Test(test) => test.run(),
        Task::Layers => layers::check(),
        Task::Setup => setup::install(&[setup::TESTS, setup::KERNEL]),
        Task::Kernel => kernel(),
        Task::Suites(suites) => suites.run(),
        Task::Fixtures(fixtures) => fixtures.run(),
        Task::Fuzz(fuzz) => fuzz.run(),
        Task::Load(load) => load.run(),
        Task::Bench(bench) => bench.run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        }
    }
}

fn demo(arguments: &[String]) -> Result {
    // Either of Debian's two BusyBoxes gives the shell line editing, and each displaces the other.
    let has_busybox = Command::new("busybox").output().is_ok();
    let packages = if has_busybox { "" } else { "busybox-static" };
    setup::install(&[packages])?;
    let mut monitor = Command::new(release::build()?);
    monitor.arg("--kernel").arg(assets::cloud_kernel());
    let source = monitor.args(arguments).exec();
    Err(Error::start(&monitor, source))
}

fn build() -> Result {
    let program = release::build()?;
    println!("{}", program.display());
    Ok(())
}

fn kernel() -> Result {
    setup::install(&[setup::KERNEL])?;
    let kernel = assets::small_kernel().join("bzImage");
    println!("{}", kernel.display());
    Ok(())
}
