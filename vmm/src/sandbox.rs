//! Runs a command in a machine of its own, in the style of [`std::process`].
//!
//! ```no_run
//! use vmm::sandbox::{Command, Root};
//!
//! let mut command = Command::new(Root::Image("python:3.12-slim".into()));
//! let output = command.args(["python3", "-c", "print(6 * 7)"]).output(b"")?;
//! assert_eq!(output.stdout, b"42\n");
//! # Ok::<(), vmm::Error>(())
//! ```

use std::ffi::OsStr;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use vmm_machine::spec::Devices;
use vmm_sandbox::{Launch, Process, SandboxSpec};

use crate::config::{Accel, DeviceConfig};
use crate::error::Error;
use crate::surroundings;

/// The files that a command sees. It can change them all, and its changes vanish with it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Root {
    /// A directory, or a disk image that holds one filesystem.
    Path(PathBuf),
    /// An image: a layout or an archive, as `PATH[:TAG]`, or a name in a registry.
    Image(String),
}

/// A command to run, any number of times, each in a fresh machine.
#[derive(Clone, Debug)]
pub struct Command {
    spec: SandboxSpec,
}

impl Command {
    /// A command without arguments, which runs what its image says. It has one vCPU, 512 MiB, and
    /// no network.
    pub fn new(root: Root) -> Self {
        let root = match root {
            Root::Path(path) => vmm_sandbox::Root::Path(path),
            Root::Image(name) => vmm_sandbox::Root::Image(name),
        };
        Self {
            spec: SandboxSpec::new(root),
        }
    }

    /// Adds arguments. The first is the program, unless the image has an entrypoint.
    pub fn args(&mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> &mut Self {
        for argument in arguments {
            self.spec.command.arguments.push(argument.as_ref().into());
        }
        self
    }

    /// Sets a variable. None of this process's is passed on.
    pub fn env(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        let variable = (name.as_ref().into(), value.as_ref().into());
        self.spec.command.environment.push(variable);
        self
    }

    /// Sets the working directory, which is made if it is missing.
    pub fn current_dir(&mut self, directory: impl Into<PathBuf>) -> &mut Self {
        self.spec.command.directory = Some(directory.into());
        self
    }

    /// Sets the user, as `USER[:GROUP]`, by name or number.
    pub fn user(&mut self, user: impl Into<String>) -> &mut Self {
        self.spec.command.user = Some(user.into());
        self
    }

    /// Ends the machine after this long. Getting the image and booting the first template do not
    /// count.
    pub fn timeout(&mut self, timeout: Duration) -> &mut Self {
        self.spec.timeout = Some(timeout);
        self
    }

    /// Sets the kernel. The default is the small kernel if it is installed or built, and else the
    /// host's own.
    pub fn kernel(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        if let Some(kernel) = self.spec.machine.kernel_mut() {
            kernel.path = path.into();
        }
        self
    }

    /// Sets the size of RAM, in bytes. The command's files take some of it.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.spec.machine.memory.size = bytes;
        self
    }

    /// Sets the number of vCPUs.
    pub fn cpus(&mut self, count: u8) -> &mut Self {
        self.spec.machine.cpus.count = count;
        self
    }

    /// Sets the engine.
    pub fn accel(&mut self, accel: Accel) -> &mut Self {
        self.spec.machine.accel = accel.to_spec();
        self
    }

    /// Gives the machine the shares and the networks of `devices`.
    pub fn access(&mut self, devices: DeviceConfig) -> &mut Self {
        self.spec.machine.devices = Devices {
            shares: devices.spec.shares,
            nets: devices.spec.nets,
            user_net: devices.spec.user_net,
            ..Devices::default()
        };
        self
    }

    /// Starts the command. The first start with a kernel and a kind of machine boots a template for
    /// all later ones.
    pub fn spawn(&self) -> Result<Child, Error> {
        let child = self.start().map_err(Error::of)?;
        Ok(Child {
            process: child.process,
            stdin: child.stdin,
            stdout: child.stdout,
            stderr: child.stderr,
        })
    }

    /// Runs the command with this as its standard input, and collects its output.
    pub fn output(&self, input: &[u8]) -> Result<Output, Error> {
        let child = self.start().map_err(Error::of)?;
        let output = child.communicate(input).map_err(Error::of)?;
        Ok(Output {
            status: ExitStatus::of(output.status),
            stdout: output.stdout,
            stderr: output.stderr,
        })
    }

    fn start(&self) -> Result<vmm_sandbox::Child, vmm_sandbox::Error> {
        let confinement = surroundings::library_confinement();
        Launch::prepare(&self.spec, confinement)?.start(|| {})
    }
}

/// A command in its machine. Dropping it ends the machine, and output that has not been read may be
/// lost.
pub struct Child {
    // It comes first, so that a drop ends the machine before the streams.
    process: Process,
    /// Its standard input, which ends when this is shut down for writing.
    pub stdin: UnixStream,
    /// Its standard output.
    pub stdout: UnixStream,
    /// Its standard error.
    pub stderr: UnixStream,
}

impl Child {
    /// A way to send it signals.
    pub fn signaller(&self) -> Signaller {
        Signaller(self.process.signaller())
    }

    /// Waits for its end. As with pipes, it cannot end while much of its output is unread.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        let status = self.process.wait_for_delivery().map_err(Error::of)?;
        Ok(ExitStatus::of(status))
    }
}

/// Sends signals to a command, from any thread.
#[derive(Clone)]
pub struct Signaller(vmm_sandbox::Signaller);

impl Signaller {
    /// Sends the signal with this number. It never waits, so a guest that does not listen may miss
    /// it.
    pub fn signal(&self, number: u8) {
        self.0.signal(number);
    }
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExitStatus {
    /// It exited. 125 to 127 may also mean that it could not be started, and then its standard
    /// error says why.
    Code(u8),
    /// A signal ended it.
    Signal(u8),
    /// Its time ran out.
    TimedOut,
}

impl ExitStatus {
    pub(crate) fn of(status: vmm_sandbox::ExitStatus) -> Self {
        match status {
            vmm_sandbox::ExitStatus::Code(code) => Self::Code(code),
            vmm_sandbox::ExitStatus::Signal(number) => Self::Signal(number),
            vmm_sandbox::ExitStatus::TimedOut => Self::TimedOut,
        }
    }

    /// The status as a shell and `timeout` would give it: 128 plus a signal's number, and 124 for a
    /// timeout.
    pub fn code(self) -> u8 {
        const SIGNALLED: u8 = 128;
        const TIMED_OUT: u8 = 124;
        match self {
            Self::Code(code) => code,
            Self::Signal(number) => SIGNALLED | number,
            Self::TimedOut => TIMED_OUT,
        }
    }
}

/// What a command left behind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output. At 256 MiB the stream is closed.
    pub stdout: Vec<u8>,
    /// Its standard error, likewise.
    pub stderr: Vec<u8>,
}
