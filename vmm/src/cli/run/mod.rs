//! `vmm run`: a sandboxed command that behaves as a local one.

mod forward;
mod streams;
mod time;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use vmm_confine::Role;
use vmm_host::terminal::RawMode;
use vmm_host::{Failure, HostError, say, size};
use vmm_machine::spec::CpuModel;
use vmm_sandbox::{CommandSpec, Ending, FAILED, Launch, Root, SandboxSpec};

use self::forward::{Forwarder, window_size};
use self::streams::{Input, Streams, Written, say_without_waiting};
use super::confinement::ConfinementArguments;
use super::devices::AccessArguments;
use crate::config::Accel;
use crate::sandbox::ExitStatus;

#[derive(Args)]
#[command(group = clap::ArgGroup::new("root").required(true))]
pub struct RunArguments {
    /// The root: a directory, or a disk image that holds one filesystem
    #[arg(long, value_name = "DIR|DISK", group = "root")]
    rootfs: Option<PathBuf>,
    /// The root: an OCI image in a registry, or a layout or an archive as PATH[:TAG]
    #[arg(long, value_name = "REF", group = "root")]
    image: Option<String>,
    /// Asks the registry again what the tag stands for
    #[arg(long, requires = "image")]
    pull: bool,
    /// Replaces the image's entrypoint, or with "" drops it
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<OsString>,
    /// The most that the root may unpack to [default: 8G]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    max_image_size: Option<u64>,
    /// Sets a variable, or without a value passes one on; may be repeated
    #[arg(short, long, value_name = "NAME[=VALUE]")]
    env: Vec<OsString>,
    /// The working directory
    #[arg(short, long, value_name = "DIR")]
    workdir: Option<PathBuf>,
    /// The user, by name or number
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// Gives the command a terminal
    #[arg(short, long)]
    tty: bool,
    /// Ends the command after this long, such as 5s, 1.5m or 200ms, with status 124
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    timeout: Option<Duration>,
    /// The guest's memory, which also holds the files that the command writes
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = size::parse)]
    mem: u64,
    /// The number of vCPUs, from 1 to 32
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: u8,
    /// The kernel [default: the small kernel, or else the host's]
    #[arg(long, value_name = "FILE", env = "VMM_KERNEL")]
    kernel: Option<PathBuf>,
    /// The kernel's modules, if they are not in a lib/modules beside it or on the host
    #[arg(long, value_name = "DIR")]
    modules: Option<PathBuf>,
    /// The engine: auto, kvm or soft
    #[arg(long, value_name = "ENGINE", env = "VMM_ACCEL", default_value = "auto")]
    accel: Accel,
    /// The processor that the guest sees: host, x86-64-v2 or x86-64-v3
    #[arg(long, value_name = "MODEL", default_value = "host")]
    cpu: CpuModel,
    #[command(flatten)]
    access: AccessArguments,
    #[command(flatten)]
    confinement: ConfinementArguments,
    /// The program and its arguments [default: the image's]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl RunArguments {
    /// Returns the command's status, or 125 for a failure of ours.
    pub fn run(self) -> ExitCode {
        match self.run_command() {
            Ok(status) => status.code().into(),
            Err(failure) => {
                say(failure);
                FAILED.into()
            }
        }
    }

    fn run_command(self) -> Result<ExitStatus, Failure> {
        let confinement = self.confinement.load()?.with_failure_status(FAILED);
        let wants_terminal = self.tty;
        let timeout = self.timeout.unwrap_or_default();
        let launch = Launch::prepare(&self.into_spec()?, confinement.clone())?;

        // Threads inherit which signals are held back, so this comes before the machine's.
        let signals = forward::hold_signals().map_err(HostError::of("watch for signals"))?;
        let input = Input::of_this_process();
        let _raw_mode = if wants_terminal && input == Input::Terminal {
            Some(RawMode::enter().map_err(HostError::of("set the terminal up"))?)
        } else {
            None
        };

        let mut child = launch.start(|| confinement.enter(&Role::front()))?;
        let streams = Streams::connect(&child, input).map_err(HostError::of("start a thread"))?;
        let forwarder = Forwarder::start(signals, child.process.signaller())
            .map_err(HostError::of("start a thread"))?;

        let status = child.process.wait();
        forwarder.note_end();
        let written = streams.wait(child.process.deadline());
        let status = status.and_then(|_| child.process.wait_for_delivery())?;
        let ending = child.process.stop()?;
        let status = ExitStatus::of(status);
        // Output is cut short if the time ran out before it was all read.
        let is_cut_short = ending == Ending::TimedOut || written? == Written::Partly;
        if is_cut_short || status == ExitStatus::TimedOut {
            say_without_waiting(format!("timed out after {timeout:?}; --timeout sets that"));
            return Ok(ExitStatus::TimedOut);
        }
        Ok(status)
    }

    fn into_spec(self) -> Result<SandboxSpec, Failure> {
        let root = match self.rootfs {
            Some(path) => Root::Path(path),
            None => Root::Image(self.image.unwrap_or_default()),
        };
        let mut spec = SandboxSpec::new(root);
        spec.root.pull = self.pull;
        if let Some(size) = self.max_image_size {
            spec.root.max_size = size;
        }
        spec.timeout = self.timeout;
        spec.shows_progress = io::stderr().is_terminal();

        spec.command = CommandSpec {
            entrypoint: self.entrypoint,
            arguments: self.command,
            environment: Vec::new(),
            directory: self.workdir,
            user: self.user,
            terminal: None,
        };
        if self.tty {
            let terminal_type = env::var_os("TERM").unwrap_or("xterm".into());
            spec.command.environment = vec![("TERM".into(), terminal_type)];
            spec.command.terminal = Some(window_size());
        }
        let variables = self.env.iter().filter_map(|entry| variable(entry));
        spec.command.environment.extend(variables);

        let machine = &mut spec.machine;
        machine.memory.size = self.mem;
        machine.cpus.count = self.cpus;
        machine.cpus.model = self.cpu;
        machine.accel = self.accel.to_spec();
        machine.devices = self.access.into_config()?.spec;
        if let Some(kernel) = machine.kernel_mut() {
            kernel.path = self.kernel.unwrap_or_default();
            kernel.modules = self.modules;
        }
        Ok(spec)
    }
}

/// The name and the value that `--env NAME[=VALUE]` stands for, unless it passes on a variable that
/// is not set.
fn variable(entry: &OsStr) -> Option<(OsString, OsString)> {
    let mut parts = entry.as_bytes().splitn(2, |&byte| byte == b'=');
    let name = OsStr::from_bytes(parts.next()?);
    let value = match parts.next() {
        Some(value) => OsStr::from_bytes(value).into(),
        None => env::var_os(name)?,
    };
    Some((name.into(), value))
}
