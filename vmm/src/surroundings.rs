//! What a machine takes from the process that it is made in.

use std::env;
use std::sync::atomic::{AtomicBool, Ordering};

use vmm_confine::Confinement;
use vmm_machine::spec::ShellSettings;

static IS_UNCONFINED: AtomicBool = AtomicBool::new(false);

/// Keeps the threads of machines from confining themselves. Call it before making the first
/// machine.
///
/// A program needs this if its allocator, logger or panic hook makes system calls that the filters
/// forbid.
pub fn run_unconfined() {
    IS_UNCONFINED.store(true, Ordering::Relaxed);
}

/// The confinement of a machine that the library makes now.
pub fn library_confinement() -> Confinement {
    if IS_UNCONFINED.load(Ordering::Relaxed) {
        Confinement::off()
    } else {
        Confinement::built_in()
    }
}

/// The built-in shell follows the user's `PATH` and `TERM`.
pub fn shell_settings() -> ShellSettings {
    ShellSettings {
        search_path: env::var("PATH").ok(),
        terminal_type: env::var("TERM").ok(),
    }
}
