//! The command line.

mod confinement;
mod devices;
mod doctor;
mod firecracker;
#[cfg(test)]
mod manual;
mod run;
pub mod signals;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use vmm_guest::wire;

use self::signals::{Signal, Termination};
use crate::config::{Accel, Boot, CpuModel, HugePages, KernelConfig, VmConfig};
use crate::engine::STATISTICS;
use crate::jail::JailArguments;
use crate::{Error, Machine, Outcome, gdb, say, size, snapshot};

const EXAMPLE: &str =
    "Boot a distribution's kernel to a shell:\n  vmm --kernel /boot/vmlinuz --mem 512M";

/// An x86-64 microVM monitor that runs with KVM and without it.
#[derive(Parser)]
#[command(name = "vmm", version, after_help = EXAMPLE, arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    machine: MachineArguments,
    /// Prints the version of the snapshot format that this monitor writes
    #[arg(long)]
    snapshot_version: bool,
    /// Prints the version of the format of a snapshot's state file
    #[arg(long, value_name = "FILE")]
    describe_snapshot: Option<PathBuf>,
    #[command(flatten)]
    api: Option<firecracker::ApiArguments>,
    #[command(flatten)]
    confinement: confinement::ConfinementArguments,
}

#[derive(Subcommand)]
enum Command {
    /// Runs a command in a machine of its own, with its streams and its exit status
    Run(Box<run::RunArguments>),
    /// Starts a monitor in a jail, with the flags of Firecracker's jailer
    Jail(JailArguments),
    /// Says what this host supports, and how to mend what it lacks
    Doctor,
    /// Applies diff snapshots' memory files to their base, in order
    MergeSnapshots {
        /// The memory file of a full snapshot, which is replaced
        base: PathBuf,
        /// The memory files of diff snapshots, oldest first
        #[arg(required = true)]
        diffs: Vec<PathBuf>,
    },
}

#[derive(Args)]
struct MachineArguments {
    /// A bzImage, an ELF vmlinux or a Multiboot image
    #[arg(long, value_name = "FILE", group = "source")]
    kernel: Option<PathBuf>,
    /// An initrd in place of the built-in one, or a Multiboot module; may be repeated
    #[arg(long, value_name = "FILE", requires = "kernel")]
    initrd: Vec<PathBuf>,
    /// Added to the kernel's default command line
    #[arg(
        long,
        value_name = "TEXT",
        requires = "kernel",
        allow_hyphen_values = true
    )]
    cmdline: Option<String>,
    /// The guest's memory, such as 512M or 1.5G
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = size::parse, allow_hyphen_values = true)]
    mem: u64,
    /// The number of vCPUs, from 1 to 32
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32), allow_negative_numbers = true)]
    cpus: u8,
    /// The engine: auto, kvm or soft
    #[arg(long, value_name = "ENGINE", env = "VMM_ACCEL", default_value = "auto")]
    accel: Accel,
    /// The processor that the guest sees: host, x86-64-v2 or x86-64-v3
    #[arg(long, value_name = "MODEL", default_value = "host")]
    cpu: CpuModel,
    /// The kernel's modules, if they are not in a lib/modules beside it or on the host
    #[arg(long, value_name = "DIR", conflicts_with = "firmware")]
    modules: Option<PathBuf>,
    /// A ROM image to start from the reset vector, in place of a kernel
    #[arg(long, value_name = "FILE", group = "source")]
    firmware: Option<PathBuf>,
    /// Adds QEMU's isa-debug-exit at port 0xf4, and its pc-testdev
    #[arg(long)]
    test_devices: bool,
    /// Waits for gdb at a PORT on the loopback address, at HOST:PORT or at a Unix socket's ./PATH
    #[arg(long, value_name = "ADDRESS")]
    gdb: Option<String>,
    #[command(flatten)]
    devices: devices::DeviceArguments,
}

impl MachineArguments {
    fn into_config(self) -> Result<VmConfig, Error> {
        let Self {
            initrd: initrds,
            modules,
            ..
        } = self;
        let cmdline = self.cmdline.unwrap_or_default();
        let kernel = self.kernel.map(|path| {
            Boot::Kernel(KernelConfig {
                path,
                initrds,
                cmdline,
                modules,
                ..Default::default()
            })
        });
        let boot = kernel.or(self.firmware.map(Boot::Firmware));
        Ok(VmConfig {
            memory: self.mem,
            huge_pages: HugePages::Transparent,
            cpus: self.cpus,
            cpu: self.cpu,
            accel: self.accel,
            devices: self.devices.into_config()?,
            test_devices: self.test_devices,
            ..VmConfig::new(boot.ok_or(Error::Config(
                "there is nothing to run; give --kernel FILE, or see --help".into(),
            ))?)
        })
    }
}

/// The `vmm` program.
pub fn main() -> ExitCode {
    let name = std::env::args_os()
        .next()
        .map(PathBuf::from)
        .unwrap_or_default();
    let is_named = |prefix: &str| {
        name.file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
    };
    if is_named("jailer") {
        let jailer = clap::Command::new("Jailer").version(api_version());
        let arguments =
            JailArguments::from_arg_matches(&JailArguments::augment_args(jailer).get_matches());
        return arguments
            .unwrap_or_else(|error| error.exit())
            .run()
            .unwrap_or_else(fail);
    }
    let mut command = Arguments::command();
    if is_named("firecracker") {
        command = command
            .name("Firecracker")
            .version(api_version())
            .arg_required_else_help(false);
    }
    let arguments = match command
        .try_get_matches()
        .and_then(|matches| Arguments::from_arg_matches(&matches))
    {
        Ok(arguments) => arguments,
        // Every other status is the command's own.
        Err(error)
            if error.use_stderr()
                && std::env::args_os().nth(1).is_some_and(|word| word == "run") =>
        {
            _ = error.print();
            return wire::FAILED.into();
        }
        Err(error) => error.exit(),
    };
    allow_many_descriptors();
    let has_guest = arguments.machine.kernel.is_some() || arguments.machine.firmware.is_some();
    let api = arguments
        .api
        .or_else(|| (is_named("firecracker") && !has_guest).then(Default::default));
    let result = match arguments.command {
        Some(Command::Run(arguments)) => arguments.run().or_else(|error| {
            say(error);
            Ok(wire::FAILED.into())
        }),
        Some(Command::Jail(arguments)) => arguments.run(),
        None if let Err(error) = arguments.confinement.apply() => Err(error),
        Some(Command::Doctor) => print(&doctor::report()),
        Some(Command::MergeSnapshots { base, diffs }) => {
            snapshot::merge(&base, &diffs).map(|()| ExitCode::SUCCESS)
        }
        None if arguments.snapshot_version => print_version(snapshot::VERSION),
        None if let Some(path) = &arguments.describe_snapshot => {
            snapshot::version_of(path).and_then(print_version)
        }
        None if let Some(api) = api => {
            let machine = MachineArguments {
                kernel: Some(PathBuf::new()),
                ..arguments.machine
            };
            machine.into_config().and_then(|base| api.serve(base))
        }
        None => boot(arguments.machine),
    };
    result.unwrap_or_else(fail)
}

/// The usual soft limit of 1,024 is for programs that call `select`. A guest that stays within its devices' limits can
/// hold more than that, and would leave none for the API.
fn allow_many_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

fn fail(error: Error) -> ExitCode {
    say(&error);
    ExitCode::from(if matches!(error, Error::Config(_)) {
        2
    } else {
        1
    })
}

/// What launchers read from `--version`, under the names of Firecracker's programs.
fn api_version() -> &'static str {
    format!("v{}", vmm_firecracker::FIRECRACKER_VERSION).leak()
}

fn print(text: &str) -> Result<ExitCode, Error> {
    std::io::stdout()
        .write_all(text.as_bytes())
        .map(|()| ExitCode::SUCCESS)
        .map_err(Error::host("write to standard output"))
}

/// In the form that Firecracker's launchers parse.
fn print_version(version: u32) -> Result<ExitCode, Error> {
    print(&format!("v{version}.0.0\n"))
}

fn boot(arguments: MachineArguments) -> Result<ExitCode, Error> {
    let debugger = arguments
        .gdb
        .as_deref()
        .map(gdb::Listener::bind)
        .transpose()?;
    let termination = Termination::new().map_err(Error::host("watch for signals"))?;
    let mut machine = Machine::new(&arguments.into_config()?)?;
    machine.wake_on(&termination);
    match debugger {
        Some(listener) => {
            say(format_args!(
                "waiting for gdb: target remote {}",
                listener.address()
            ));
            machine.serve_gdb(listener)?;
        }
        None => machine.resume()?,
    }
    machine.confine_this_thread();
    loop {
        if let Some(ending) = machine
            .poll(None)
            .map(Ok)
            .or_else(|| termination.take().map(Err))
        {
            return Ok(finish(machine, ending, &termination));
        }
    }
}

/// Writes out the console, restores the terminal and reports how the machine ended. A signal ends the process.
pub(crate) fn finish(
    mut machine: Machine,
    mut ending: Result<Outcome, Signal>,
    termination: &Termination,
) -> ExitCode {
    const PATIENCE: Duration = Duration::from_millis(100);
    _ = machine.pause();
    while !machine.drain_console(PATIENCE)
        && ending
            .as_ref()
            .is_ok_and(|outcome| *outcome != Outcome::Quit)
    {
        ending = termination.take().map_or(ending, Err);
    }
    drop(machine);
    let rescues = STATISTICS.rescues();
    if !rescues.is_empty() {
        let counts: Vec<_> = rescues
            .iter()
            .map(|(mnemonic, count)| format!("{mnemonic} {count}"))
            .collect();
        say(format_args!(
            "emulated what KVM gave up on: {}",
            counts.join(", ")
        ));
    }
    let outcome = ending.unwrap_or_else(|signal| signal.die());
    if let Outcome::Failed(reason) = &outcome {
        say(reason);
    }
    outcome.status().into()
}
