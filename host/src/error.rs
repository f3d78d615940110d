//! The ways in which the host fails us, and the classes of all failures.

use std::io;
use std::path::{Path, PathBuf};

/// An error of the crate that has found it, to whose type this can be downcast.
pub type Problem = Box<dyn std::error::Error + Send + Sync>;

/// A file cannot serve in its role.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {role} {}: {problem}", path.display())]
pub struct FileError {
    /// What the file was given as, such as "kernel".
    pub role: &'static str,
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    #[source]
    pub problem: Problem,
}

impl FileError {
    /// The file at `path` has this problem.
    pub fn new(
        role: &'static str,
        path: &Path,
        problem: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self {
            role,
            path: path.into(),
            problem: Box::new(problem),
        }
    }
}

/// The host refused an operation.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {source}")]
pub struct HostError {
    /// What was tried, in words that can follow "cannot".
    pub action: &'static str,
    /// The host's answer.
    pub source: io::Error,
}

impl HostError {
    /// For `map_err`: the host refused `action`.
    pub fn of<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |source| Self {
            action,
            source: source.into(),
        }
    }
}

/// Any failure, by what a front does about it: which status it gives, and whom it blames.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The user has asked for what cannot be.
    #[error(transparent)]
    Request(Problem),
    /// A file cannot serve in its role.
    #[error(transparent)]
    File(#[from] FileError),
    /// The host refused an operation.
    #[error(transparent)]
    Host(#[from] HostError),
    /// The host, or the machine in its present state, cannot do what was asked.
    #[error(transparent)]
    Unavailable(Problem),
}

impl Failure {
    /// The user has asked for what cannot be.
    pub fn request(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Request(Box::new(error))
    }

    /// It cannot be done here and now.
    pub fn unavailable(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Unavailable(Box::new(error))
    }
}
