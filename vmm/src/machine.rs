//! The library's machine.

use std::time::Duration;

use vmm_machine::{BootFiles, Resources};

use crate::config::VmConfig;
use crate::error::Error;
use crate::surroundings;

/// How a machine ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The guest powered off.
    PoweredOff,
    /// The guest asked for a reset.
    Reset,
    /// The user typed the escape sequence.
    Quit,
    /// The guest wrote this to `isa-debug-exit`.
    DebugExit(u32),
    /// The guest's kernel panicked, or a vCPU could not go on. The text may have several lines.
    Failed(String),
}

impl Outcome {
    pub(crate) fn of(outcome: vmm_machine::Outcome) -> Self {
        match outcome {
            vmm_machine::Outcome::PoweredOff => Self::PoweredOff,
            vmm_machine::Outcome::Reset => Self::Reset,
            vmm_machine::Outcome::Quit => Self::Quit,
            vmm_machine::Outcome::DebugExit(value) => Self::DebugExit(value),
            vmm_machine::Outcome::Failed(report) => Self::Failed(report),
        }
    }

    /// The process's exit status.
    pub fn status(&self) -> u8 {
        match self {
            Self::PoweredOff | Self::Reset | Self::Quit => 0,
            // As QEMU has it, which test suites expect.
            Self::DebugExit(value) => value.to_le_bytes()[0] << 1 | 1,
            Self::Failed(_) => 1,
        }
    }
}

/// A virtual machine. It starts out paused, and dropping it stops it.
pub struct Machine(vmm_machine::Machine);

impl Machine {
    /// Builds a machine that is ready to boot.
    pub fn new(config: &VmConfig) -> Result<Self, Error> {
        let mut spec = config.spec.clone();
        if let Some(kernel) = spec.kernel_mut() {
            kernel.shell = surroundings::shell_settings();
        }
        let confinement = surroundings::library_confinement();
        let resources = Resources::open(&spec, confinement).map_err(Error::of)?;
        let files = BootFiles::open(&spec.boot).map_err(Error::of)?;
        let machine = vmm_machine::Machine::boot(spec, &files, resources).map_err(Error::of)?;
        Ok(Self(machine))
    }

    /// Lets the guest run, for the first time or after a pause. It fails once the machine has
    /// ended.
    pub fn resume(&mut self) -> Result<(), Error> {
        self.0.resume().map_err(Error::of)
    }

    /// Stops the guest and its time.
    pub fn pause(&mut self) -> Result<(), Error> {
        self.0.pause().map_err(Error::of)
    }

    /// Whether the guest stands still.
    pub fn is_paused(&self) -> bool {
        self.0.is_paused()
    }

    /// Waits for events and serves them once. Returns the outcome if the machine has ended.
    pub fn poll(&mut self, timeout: Option<Duration>) -> Option<Outcome> {
        self.0.poll(timeout).map(Outcome::of)
    }

    /// Waits until the console's output is written or has no reader, and returns whether that came
    /// within `timeout`.
    pub fn drain_console(&self, timeout: Duration) -> bool {
        self.0.drain_console(timeout)
    }
}
