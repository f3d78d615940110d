//! The description of a sandbox: its root, its command and its machine.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use vmm_machine::spec::{Boot, KernelSpec, MachineSpec};

const DEFAULT_MAX_IMAGE_SIZE: u64 = 8 << 30;

/// A command to run, and all that it is to have.
#[derive(Clone, Debug)]
pub struct SandboxSpec {
    /// The files that it sees.
    pub root: RootSpec,
    /// What is run.
    pub command: CommandSpec,
    /// Its machine, without the root disk and the socket device, which the sandbox adds. A kernel
    /// with an empty path is the default one.
    pub machine: MachineSpec,
    /// How long the machine may run. Getting the image and booting a template do not count.
    pub timeout: Option<Duration>,
    /// Whether to show progress on standard error.
    pub shows_progress: bool,
}

impl SandboxSpec {
    /// Runs what the image says, with one vCPU, 512 MiB, and no network.
    pub fn new(source: Root) -> Self {
        Self {
            root: RootSpec {
                source,
                pull: false,
                max_size: DEFAULT_MAX_IMAGE_SIZE,
            },
            command: CommandSpec::default(),
            machine: MachineSpec::new(Boot::Kernel(KernelSpec::default())),
            timeout: None,
            shows_progress: false,
        }
    }
}

/// The files that a command sees. It can change them all, and its changes vanish with it.
#[derive(Clone, Debug)]
pub struct RootSpec {
    /// Where they come from.
    pub source: Root,
    /// Whether to ask the registry again what an image's tag stands for.
    pub pull: bool,
    /// The most bytes that they may unpack to.
    pub max_size: u64,
}

/// Where a root comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Root {
    /// A directory, or a disk image that holds one filesystem.
    Path(PathBuf),
    /// An image: a layout or an archive, as `PATH[:TAG]`, or a name in a registry.
    Image(String),
}

/// The user's wishes for the command. What is left out is as the image says.
#[derive(Clone, Debug, Default)]
pub struct CommandSpec {
    /// Replaces the image's entrypoint. An empty one drops it.
    pub entrypoint: Option<OsString>,
    /// The first is the program, unless there is an entrypoint.
    pub arguments: Vec<OsString>,
    /// Names and values. Later ones win.
    pub environment: Vec<(OsString, OsString)>,
    /// The working directory.
    pub directory: Option<PathBuf>,
    /// `USER[:GROUP]`, by name or number.
    pub user: Option<String>,
    /// The size of its terminal, if it is to have one.
    pub terminal: Option<WindowSize>,
}

/// The size of a terminal.
#[derive(Clone, Copy, Debug)]
pub struct WindowSize {
    /// Its height.
    pub rows: u16,
    /// Its width.
    pub columns: u16,
}
