//! The command line.

mod boot;
mod confinement;
mod devices;
mod doctor;
mod ending;
mod firecracker;
mod id;
mod jail;
#[cfg(test)]
mod manual;
mod run;
mod signals;

use std::env;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use vmm_host::{Failure, HostError, say};

use self::boot::MachineArguments;
use self::confinement::ConfinementArguments;
#[cfg(test)]
pub use self::devices::parse_share;
use self::firecracker::ApiArguments;
use self::jail::JailArguments;
use self::run::RunArguments;

/// The exit status for a mistake in the flags, which is clap's too.
const BAD_REQUEST: u8 = 2;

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
    api: Option<ApiArguments>,
    #[command(flatten)]
    confinement: ConfinementArguments,
}

#[derive(Subcommand)]
enum Command {
    /// Runs a command in a machine of its own, with its streams and its exit status
    Run(Box<RunArguments>),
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

/// The name that the program was started under, by which it stands in for Firecracker's programs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Vmm,
    Firecracker,
    Jailer,
}

impl Name {
    fn of_this_process() -> Self {
        let path = PathBuf::from(env::args_os().next().unwrap_or_default());
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        if name.starts_with(b"jailer") {
            Self::Jailer
        } else if name.starts_with(b"firecracker") {
            Self::Firecracker
        } else {
            Self::Vmm
        }
    }
}

/// The `vmm` program.
pub fn main() -> ExitCode {
    let name = Name::of_this_process();
    if name == Name::Jailer {
        return parse_as_jailer().run().unwrap_or_else(fail);
    }
    let arguments = match parse(name) {
        Ok(arguments) => arguments,
        Err(error) => return refuse_flags(&error),
    };
    allow_many_descriptors();
    // A write past the limit on a file's size then fails, and we can say so.
    _ = vmm_sys_util::signal::block_signal(libc::SIGXFSZ);
    let result = match arguments.command {
        Some(command) => command.run(),
        None => arguments.run_without_command(name),
    };
    result.unwrap_or_else(fail)
}

fn parse_as_jailer() -> JailArguments {
    let jailer = clap::Command::new("Jailer").version(api_version());
    let matches = JailArguments::augment_args(jailer).get_matches();
    JailArguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

fn parse(name: Name) -> Result<Arguments, clap::Error> {
    let mut command = Arguments::command();
    if name == Name::Firecracker {
        command = command
            .name("Firecracker")
            .version(api_version())
            .arg_required_else_help(false);
    }
    let arguments = Arguments::from_arg_matches(&command.try_get_matches()?)?;
    // The parser has needed more of the heap than most machines do.
    vmm_host::trim_heap();
    Ok(arguments)
}

/// Prints a mistake in the flags, or the help that they ask for.
fn refuse_flags(error: &clap::Error) -> ExitCode {
    let is_run = env::args_os().nth(1).is_some_and(|word| word == "run");
    if is_run && error.use_stderr() {
        // Every other status is the command's own.
        _ = error.print();
        return vmm_sandbox::FAILED.into();
    }
    error.exit()
}

impl Command {
    fn run(self) -> Result<ExitCode, Failure> {
        match self {
            Self::Run(arguments) => Ok(arguments.run()),
            Self::Jail(arguments) => arguments.run(),
            Self::Doctor => print(&doctor::report()),
            Self::MergeSnapshots { base, diffs } => {
                vmm_snapshot::merge(&base, &diffs)?;
                Ok(ExitCode::SUCCESS)
            }
        }
    }
}

impl Arguments {
    fn run_without_command(self, name: Name) -> Result<ExitCode, Failure> {
        let confinement = self.confinement.load()?;
        if self.snapshot_version {
            return print_version(vmm_machine::FORMAT_VERSION);
        }
        if let Some(path) = &self.describe_snapshot {
            return print_version(vmm_snapshot::version_of(path)?);
        }
        let api = match self.api {
            Some(api) => api,
            None if name == Name::Firecracker && !self.machine.has_guest() => {
                ApiArguments::default()
            }
            None => return self.machine.boot(confinement),
        };
        api.serve(self.machine.into_spec()?, confinement)
    }
}

/// The usual soft limit of 1,024 is for programs that call `select`. A guest that stays within its
/// devices' limits can hold more than that, and would leave none for the API.
fn allow_many_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let limit = Rlimit {
        current: maximum,
        maximum,
    };
    _ = setrlimit(Resource::Nofile, limit);
}

fn fail(failure: Failure) -> ExitCode {
    say(&failure);
    match failure {
        Failure::Request(_) => BAD_REQUEST.into(),
        _ => ExitCode::FAILURE,
    }
}

/// What launchers read from `--version`, under the names of Firecracker's programs.
fn api_version() -> &'static str {
    format!("v{}", vmm_firecracker::FIRECRACKER_VERSION).leak()
}

fn print(text: &str) -> Result<ExitCode, Failure> {
    io::stdout()
        .write_all(text.as_bytes())
        .map_err(HostError::of("write to standard output"))?;
    Ok(ExitCode::SUCCESS)
}

/// In the form that Firecracker's launchers parse.
fn print_version(version: u32) -> Result<ExitCode, Failure> {
    print(&format!("v{version}.0.0\n"))
}
