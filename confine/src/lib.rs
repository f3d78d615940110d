//! Restricts each thread of the monitor to what its job needs, with seccomp and Landlock.
//!
//! A machine has a [`Confinement`], and gives a copy to whatever starts one of its threads. That
//! thread describes its job as a [`Role`], and calls [`Confinement::enter`] before it touches
//! anything that a guest controls. Both restrictions last for the thread's life, and pass to the
//! threads that it starts.

mod custom;
mod files;
mod filter;
mod kvm;
mod report;
mod role;

use std::sync::Arc;

pub use custom::{CustomFilters, ParseError};
pub use report::{VIOLATION_STATUS, report_violations};
pub use role::Role;

const DEFAULT_FAILURE_STATUS: u8 = 1;

/// Why a thread could not be restricted.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Compile(#[from] seccompiler::BackendError),
    #[error(transparent)]
    Landlock(#[from] landlock::RulesetError),
    #[error(transparent)]
    Seccomp(#[from] seccompiler::Error),
}

#[derive(Clone, Debug)]
enum Policy {
    BuiltIn,
    Custom(Arc<CustomFilters>),
    Off,
}

/// How the threads of one machine are restricted. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Confinement {
    policy: Policy,
    failure_status: u8,
}

impl Confinement {
    fn new(policy: Policy) -> Self {
        Self {
            policy,
            failure_status: DEFAULT_FAILURE_STATUS,
        }
    }

    /// Our own filters, and Landlock.
    pub fn built_in() -> Self {
        Self::new(Policy::BuiltIn)
    }

    /// The user's filters, and Landlock.
    pub fn custom(filters: CustomFilters) -> Self {
        Self::new(Policy::Custom(Arc::new(filters)))
    }

    /// No restriction.
    pub fn off() -> Self {
        Self::new(Policy::Off)
    }

    /// Sets the exit status for when a thread cannot be restricted, in place of 1.
    #[must_use]
    pub fn with_failure_status(mut self, status: u8) -> Self {
        self.failure_status = status;
        self
    }

    /// Restricts this thread. If the kernel refuses, the process ends rather than run a guest
    /// unconfined.
    pub fn enter(&self, role: &Role) {
        // A guest can make a thread write to a peer that has gone, or past the limit on a file's
        // size, and a program that embeds us may not ignore the signals.
        for signal in [libc::SIGPIPE, libc::SIGXFSZ] {
            _ = vmm_sys_util::signal::block_signal(signal);
        }
        if let Err(error) = self.try_enter(role) {
            let message = format!(
                "vmm: cannot confine a thread: {error}; --no-seccomp runs without confinement\n"
            );
            report::die(message.as_bytes(), self.failure_status.into());
        }
    }

    fn try_enter(&self, role: &Role) -> Result<(), Error> {
        let program = match &self.policy {
            Policy::Off => return Ok(()),
            Policy::BuiltIn => filter::compile(&role.calls)?,
            Policy::Custom(filters) => filters.of(role.category).clone(),
        };
        role.files.restrict()?;
        if !program.is_empty() {
            seccompiler::apply_filter(&program)?;
        }
        Ok(())
    }
}
