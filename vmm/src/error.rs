//! The library's error.

use std::io;
use std::path::PathBuf;

use vmm_host::Failure;

/// A failure, whose text names the thing, the cause and, where there is one, the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration asks for what no machine can be.
    #[error("{0}")]
    Config(String),
    /// A file cannot serve in its role.
    #[error("cannot use {role} {}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// What the file was given as.
        role: &'static str,
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// The host refused an operation.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Host {
        /// What was tried, in words that can follow "cannot".
        action: &'static str,
        /// The host's answer.
        source: io::Error,
    },
    /// The host, or the machine in its present state, cannot do what was asked.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    /// The public form of an internal crate's error. A `From` would show that crate's types.
    pub(crate) fn of(error: impl Into<Failure>) -> Self {
        match error.into() {
            Failure::Request(problem) => Self::Config(problem.to_string()),
            Failure::File(error) => Self::File {
                role: error.role,
                path: error.path,
                problem: error.problem.to_string(),
            },
            Failure::Host(error) => Self::Host {
                action: error.action,
                source: error.source,
            },
            Failure::Unavailable(problem) => Self::Unavailable(problem.to_string()),
        }
    }
}
