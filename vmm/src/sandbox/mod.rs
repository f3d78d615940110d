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

mod child;
pub(crate) mod fuzzing;
pub(crate) mod kernel;
mod request;
mod root;
mod template;

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Duration;

pub use child::{Child, ExitStatus, Output, Signaller};

use crate::Error;
use crate::config::{Accel, Boot, DeviceConfig, KernelConfig, VmConfig};

/// The files that a command sees. It can change them all, and its changes vanish with it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Root {
    /// A directory, or a disk image that holds one filesystem.
    Path(PathBuf),
    /// An OCI image: a layout or an archive of one, as `PATH[:TAG]`, or a name in a registry.
    Image(String),
}

/// A command to run, any number of times, each in a fresh machine.
#[derive(Clone, Debug)]
pub struct Command {
    root: Root,
    arguments: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    directory: Option<PathBuf>,
    user: Option<String>,
    timeout: Option<Duration>,
    pub(crate) terminal: Option<(u16, u16)>,
    pub(crate) entrypoint: Option<OsString>,
    pub(crate) pull: bool,
    pub(crate) max_image_size: u64,
    /// Whether to show progress on standard error.
    pub(crate) talkative: bool,
    pub(crate) kernel: KernelConfig,
    pub(crate) machine: VmConfig,
}

impl Command {
    /// A command without arguments, which runs what its image says. It has one vCPU, 512 MiB, and no network.
    pub fn new(root: Root) -> Self {
        Self {
            root,
            arguments: Vec::new(),
            environment: Vec::new(),
            directory: None,
            user: None,
            timeout: None,
            terminal: None,
            entrypoint: None,
            pull: false,
            max_image_size: 8 << 30,
            talkative: false,
            kernel: KernelConfig::default(),
            machine: VmConfig::new(Boot::Kernel(KernelConfig::default())),
        }
    }

    /// Adds arguments. The first is the program, unless the image has an entrypoint.
    pub fn args(&mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> &mut Self {
        self.arguments.extend(
            arguments
                .into_iter()
                .map(|argument| argument.as_ref().into()),
        );
        self
    }

    /// Sets a variable. None of this process's is passed on.
    pub fn env(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        self.environment
            .push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    /// Sets the working directory, which is made if it is missing.
    pub fn current_dir(&mut self, directory: impl Into<PathBuf>) -> &mut Self {
        self.directory = Some(directory.into());
        self
    }

    /// Sets the user, as `USER[:GROUP]`, by name or number.
    pub fn user(&mut self, user: impl Into<String>) -> &mut Self {
        self.user = Some(user.into());
        self
    }

    /// Ends the machine after this long. Getting the image and booting the first template do not count.
    pub fn timeout(&mut self, timeout: Duration) -> &mut Self {
        self.timeout = Some(timeout);
        self
    }

    /// Sets the kernel. The default is the small kernel if it is installed or built, and else the host's own.
    pub fn kernel(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        self.kernel.path = path.into();
        self
    }

    /// Sets the size of RAM, in bytes. The command's files take some of it.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.machine.memory = bytes;
        self
    }

    /// Sets the number of vCPUs.
    pub fn cpus(&mut self, count: u8) -> &mut Self {
        self.machine.cpus = count;
        self
    }

    /// Sets the engine.
    pub fn accel(&mut self, accel: Accel) -> &mut Self {
        self.machine.accel = accel;
        self
    }

    /// Gives the machine the shares and the networks of `devices`.
    pub fn access(&mut self, devices: DeviceConfig) -> &mut Self {
        let DeviceConfig {
            shares,
            nets,
            user_net,
            ..
        } = devices;
        self.machine.devices = DeviceConfig {
            shares,
            nets,
            user_net,
            ..DeviceConfig::default()
        };
        self
    }

    /// Starts the command. The first start with a kernel and a kind of machine boots a template for all later ones.
    pub fn spawn(&self) -> Result<Child, Error> {
        self.prepare()?.start()
    }

    /// Runs the command with this as its standard input, and collects its output.
    pub fn output(&self, input: &[u8]) -> Result<Output, Error> {
        self.spawn()?.communicate(input)
    }

    /// Does all that can take long.
    pub(crate) fn prepare(&self) -> Result<child::Launch, Error> {
        self.machine.validate()?;
        let kernel = kernel::choose(&self.kernel)?;
        let cache = root::open_cache()?;
        let root = root::Disk::open(self, &cache)?;
        let request = request::Request::new(self, &root)?;
        let mut machine = VmConfig {
            boot: Boot::Kernel(kernel),
            ..self.machine.clone()
        };
        machine
            .devices
            .shares
            .iter_mut()
            .for_each(|share| share.owner = request.owner);
        let template = template::Template::get(machine, root.filesystem, cache, self.talkative)?;
        Ok(child::Launch {
            template,
            root: root.file,
            request,
            timeout: self.timeout,
        })
    }
}
