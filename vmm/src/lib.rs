//! An x86-64 microVM monitor that runs with KVM and without it.
//!
//! [`sandbox::Command`] runs one command in a machine of its own. [`Machine`] boots a kernel:
//!
//! ```no_run
//! use vmm::config::{DeviceConfig, VmConfig};
//!
//! let mut devices = DeviceConfig::default();
//! devices.add_disk("root.ext4", false);
//! devices.set_user_net(&[], &["8080:80"])?;
//! let mut machine = vmm::Machine::new(VmConfig::with_kernel("vmlinuz").cpus(2).devices(devices))?;
//! machine.resume()?;
//! while machine.poll(None).is_none() {}
//! machine.drain_console(std::time::Duration::from_secs(1));
//! # Ok::<(), vmm::Error>(())
//! ```
//!
//! Later releases keep what these pages show. Hidden items, and the `vmm-*` crates that this one is
//! built from, are internal and change without notice.

mod cli;
pub mod config;
mod error;
mod machine;
pub mod sandbox;
mod surroundings;

#[doc(hidden)]
pub use cli::main;
pub use error::Error;
pub use machine::{Machine, Outcome};
pub use surroundings::run_unconfined;
