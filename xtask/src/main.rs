//! Set-up, test and benchmark commands, run as `cargo xtask COMMAND`.

mod bench;
mod dist;
mod fuzz;
mod load;
mod order;
mod release;
mod setup;
mod suites;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use clap::Parser;
use vmm_testkit::assets;

type Result<T = ()> = std::result::Result<T, String>;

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
    /// Watches the monitor start on KVM, and writes down the order in which a release build links its code
    Order(order::Order),
    /// Makes a Debian package with the static monitor, its manual and the small kernel, and prints its path
    Dist(dist::Dist),
    /// Installs what the tests need, checks format and lints, and runs every test
    Test {
        /// Runs the long checks too
        #[arg(long)]
        full: bool,
    },
    /// Installs the Debian packages that tests and benchmarks need
    Setup,
    /// Builds the small guest kernel, unless it is cached, and prints its path
    Kernel,
    /// Runs kvm-unit-tests and test386.asm, which you have built, on the software engine and on QEMU
    Suites(suites::Suites),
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
        Task::Build => release::build().map(|path| println!("{}", path.display())),
        Task::Order(order) => order.run(),
        Task::Test { full } => test(full),
        Task::Setup => setup::install(&[setup::TESTS, setup::KERNEL]),
        Task::Suites(suites) => suites.run(),
        Task::Fuzz(fuzz) => fuzz.run(),
        Task::Dist(dist) => dist.run(),
        Task::Load(load) => load.run(),
        Task::Kernel => kernel(),
        Task::Bench(bench) => setup::install(&[setup::TESTS]).and_then(|()| bench.run()),
    };
    result.map_or_else(
        |error| {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn demo(arguments: &[String]) -> Result {
    // Either of Debian's two BusyBoxes gives the shell line editing, and each displaces the other.
    setup::install(if Command::new("busybox").output().is_ok() {
        &[]
    } else {
        &["busybox-static"]
    })?;
    let error = Command::new(release::build()?)
        .arg("--kernel")
        .arg(assets::cloud_kernel())
        .args(arguments)
        .exec();
    Err(format!("cannot start the monitor: {error}"))
}

fn kernel() -> Result {
    setup::install(&[setup::KERNEL])?;
    println!("{}", assets::small_kernel().join("bzImage").display());
    Ok(())
}

/// With `full`, tests see `VMM_TEST_FULL` and take their long form.
fn test(full: bool) -> Result {
    setup::install(&[setup::TESTS, setup::KERNEL])?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--locked",
        "--",
        "-D",
        "warnings",
    ]))?;
    run(cargo()
        .args(["test", "--workspace", "--locked", "--no-fail-fast"])
        .envs(full.then_some(("VMM_TEST_FULL", "1"))))?;
    if !full {
        return Ok(());
    }
    // The software engine's scenarios again, with every instruction translated at its first execution.
    let scenarios = [
        "test",
        "--workspace",
        "--locked",
        "--test",
        "scenarios",
        "--",
        "::soft",
        "stress_ng",
    ];
    run(cargo()
        .args(scenarios)
        .env("VMM_TEST_FULL", "1")
        .env("VMM_TRANSLATOR", "threshold=0"))
}

fn cargo() -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(assets::repository());
    command
}

fn run(command: &mut Command) -> Result {
    let status = command
        .status()
        .map_err(|error| format!("cannot start {command:?}: {error}"))?;
    if status.success() {
        Ok(())
    } else {
        Err(format!("{command:?} ended with {status}"))
    }
}
