//! Ends the process with a word about the call that a filter stopped.
#![allow(unsafe_code, reason = "signal handlers have no safe interface")]

use std::io::Write;
use std::sync::OnceLock;

/// The exit status after a forbidden call, as Firecracker has it.
pub const VIOLATION_STATUS: i32 = 148;

static LAST_ACT: OnceLock<fn()> = OnceLock::new();

/// Safe to call in a signal handler.
pub fn die(message: &[u8], status: i32) -> ! {
    if let Some(act) = LAST_ACT.get() {
        act();
    }
    // SAFETY: the pointer and the length are those of a slice, and both calls are
    // async-signal-safe.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
        libc::_exit(status)
    }
}

extern "C" fn on_violation(_: i32, information: *mut libc::siginfo_t, _: *mut libc::c_void) {
    /// The index of `si_syscall` among the structure's 32-bit words.
    const NUMBER: usize = 6;
    // SAFETY: the kernel passes a whole, aligned `siginfo_t`.
    let number = unsafe { information.cast::<i32>().add(NUMBER).read() };
    let mut message = std::io::Cursor::new([0; 128]);
    _ = writeln!(
        message,
        "vmm: stopped by seccomp: a thread made system call {number}, which its filter forbids"
    );
    let length = usize::try_from(message.position()).unwrap_or(0);
    die(&message.get_ref()[..length], VIOLATION_STATUS)
}

/// Without this, a forbidden call ends the process by SIGSYS. `last_act` must be safe to call in a
/// signal handler.
pub fn report_violations(last_act: fn()) {
    _ = LAST_ACT.set(last_act);
    // SAFETY: all zeros is a valid `sigaction`, and the handler allocates nothing and takes no
    // lock.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_violation as *const () as libc::sighandler_t;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGSYS, &raw const action, std::ptr::null_mut());
    }
}
