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
//! Later releases keep what these pages show. Hidden items, and the `vmm-*` crates that this one is built from, are
//! internal and change without notice.

mod api;
mod board;
mod boot;
mod cli;
pub mod config;
mod console;
mod engine;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod gdb;
mod id;
mod initramfs;
mod input;
mod inspect;
mod jail;
mod machine;
pub mod sandbox;
mod size;
mod snapshot;

#[doc(hidden)]
pub use cli::main;
pub use error::Error;
pub use machine::{Machine, Outcome};

/// Keeps the threads of machines from confining themselves. Call it before making the first machine.
///
/// A program needs this if its allocator, logger or panic hook makes system calls that the filters forbid.
pub fn run_unconfined() {
    _ = CONFINEMENT.set(vmm_confine::Confinement::off());
}

static CONFINEMENT: std::sync::OnceLock<vmm_confine::Confinement> = std::sync::OnceLock::new();

fn confinement() -> vmm_confine::Confinement {
    CONFINEMENT
        .get()
        .cloned()
        .unwrap_or_else(vmm_confine::Confinement::off)
}

/// Tells the user something, on standard error, which may be closed.
fn say(message: impl std::fmt::Display) {
    _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("vmm: {message}\n").as_bytes(),
    );
}
