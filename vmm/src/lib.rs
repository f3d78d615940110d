//! An x86-64 microVM monitor that runs with KVM and without it.
//!
//! ```no_run
//! use vmm::config::{Boot, KernelConfig, VmConfig};
//!
//! let kernel = KernelConfig { path: "/boot/vmlinuz".into(), ..Default::default() };
//! let mut machine = vmm::Machine::new(&VmConfig::new(Boot::Kernel(kernel)))?;
//! machine.resume()?;
//! while machine.poll(None).is_none() {}
//! # Ok::<(), vmm::Error>(())
//! ```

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

pub use cli::main;
pub use error::Error;
pub use machine::{Machine, Outcome};

/// Keeps the threads of machines from confining themselves. Call it before making the first machine.
///
/// A program needs this if its allocator, logger or panic hook makes system calls that the filters forbid.
pub fn run_unconfined() {
    vmm_confine::set_policy(vmm_confine::Policy::Off);
}

/// Tells the user something, on standard error, which may be closed.
fn say(message: impl std::fmt::Display) {
    _ = std::io::Write::write_all(&mut std::io::stderr(), format!("vmm: {message}\n").as_bytes());
}
