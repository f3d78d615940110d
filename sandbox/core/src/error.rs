//! Why a command could not be run.
#![allow(missing_docs, reason = "the messages say it")]

use std::ffi::OsString;
use std::fmt;

use vmm_host::size::InvalidSize;
use vmm_host::{Failure, FileError, HostError};

/// Why a command could not be run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Machine(#[from] vmm_machine::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error("there is no command to run; put one after --")]
    NoCommand,
    #[error("the command's arguments and variables have a NUL, or exceed 8 MiB")]
    Unsendable,
    #[error("{0:?} cannot be the name of a variable")]
    VariableName(OsString),
    #[error("VMM_CACHE_SIZE: {0}")]
    CacheSize(#[source] InvalidSize),
    #[error("there is no place for the cache; set HOME")]
    NoCache,
    #[error(
        "there is no kernel to run the command on; build the small one with `cargo xtask kernel`, \
         install a readable one (on Debian, linux-image-cloud-amd64), or name one with --kernel"
    )]
    NoKernel,
    #[error("a sandbox boots a kernel, and no firmware")]
    Firmware,
    #[error("the machine did not start")]
    NotStarted,
    #[error("the guest's agent broke off")]
    AgentBrokeOff,
    #[error("{reason}{console}")]
    Guest {
        reason: GuestFailure,
        console: ConsoleTail,
    },
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Machine(error) => error.into(),
            Error::File(error) => Self::File(error),
            Error::Host(error) => Self::Host(error),
            Error::NoCommand
            | Error::Unsendable
            | Error::VariableName(_)
            | Error::CacheSize(_)
            | Error::Firmware => Self::request(error),
            Error::NoCache
            | Error::NoKernel
            | Error::NotStarted
            | Error::AgentBrokeOff
            | Error::Guest { .. } => Self::unavailable(error),
        }
    }
}

/// Why a machine ended before its command did.
#[derive(Debug, thiserror::Error)]
pub enum GuestFailure {
    /// The machine's report.
    #[error("{0}")]
    Failed(String),
    #[error("the guest shut itself down")]
    ShutDown,
    #[error("the guest does not finish booting")]
    BootTimeout,
}

/// The end of what the guest's kernel said. It shows with a heading, unless it is empty.
#[derive(Debug)]
pub struct ConsoleTail(pub String);

impl fmt::Display for ConsoleTail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        write!(
            f,
            "\nThe end of the guest's console:\n{}",
            self.0.trim_end()
        )
    }
}
