//! Why a machine could not be built or driven.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use crate::engine;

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
    pub(crate) fn file(role: &'static str, path: &Path, problem: impl Display) -> Self {
        Self::File {
            role,
            path: path.into(),
            problem: problem.to_string(),
        }
    }

    /// For `map_err`: the host refused `action`.
    pub(crate) fn host<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |source| Self::Host {
            action,
            source: source.into(),
        }
    }
}

#[doc(hidden)]
impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::Host { action, source } => Self::Host { action, source },
            error => Self::Unavailable(error.to_string()),
        }
    }
}

#[doc(hidden)]
impl From<vmm_memory::Error> for Error {
    fn from(error: vmm_memory::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}
