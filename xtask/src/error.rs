//! Why a command failed.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot start {command}: {source}")]
    Start { command: String, source: io::Error },
    #[error("{command} ended with {status}")]
    Failed { command: String, status: ExitStatus },
    #[error("cannot {action}: {source}")]
    Host {
        action: &'static str,
        source: io::Error,
    },
    #[error("cannot {action} {}: {source}", path.display())]
    File {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    #[error("cannot run dpkg-query ({0}); this command is for Debian")]
    NotDebian(#[source] io::Error),
    #[error("cannot read Cargo's metadata: {0}")]
    Metadata(#[source] serde_json::Error),
    #[error("cannot parse {}: {source}", path.display())]
    Syntax { path: PathBuf, source: syn::Error },
    #[error("the code departs from docs/architecture.md in {0} places")]
    Layers(usize),
    #[error("cannot make the package")]
    Packing(#[source] Box<Error>),
    #[error("the packed monitor does not run a command on the packed kernel")]
    BrokenPackage(#[source] Box<Error>),
    #[error("there are findings, with a log, in {0:?}")]
    Findings(Vec<PathBuf>),
    #[error("{0} programs failed on the software engine")]
    Suites(usize),
    #[error("{workload} gave these results on vmm, its peer and the host: {outputs:?}")]
    WrongOutput {
        workload: &'static str,
        outputs: Vec<String>,
    },
    #[error("these grow faster than their size: {0:?}")]
    Superlinear(Vec<&'static str>),
}

impl Error {
    pub fn start(command: &Command, source: io::Error) -> Self {
        Self::Start {
            command: format!("{command:?}"),
            source,
        }
    }

    /// For `map_err`: the host refused `action`.
    pub fn host(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Host { action, source }
    }

    /// For `map_err`: the host refused to do `action` to a file.
    pub fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File {
            action,
            path: path.into(),
            source,
        }
    }
}
