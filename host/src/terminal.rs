//! Raw mode on standard input, undone on every way out that a process can see coming.
//!
//! A process has one terminal, and signal handlers must reach its settings, so those are statics.
#![allow(
    unsafe_code,
    reason = "termios and signal handlers have no safe interface"
)]

use std::io;
use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use libc::{STDIN_FILENO, TCSANOW, c_int, termios};

/// The signals that end a process unless it handles them. The program takes those that ask for a
/// clean stop.
const FATAL_SIGNALS: [c_int; 15] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGABRT,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGUSR1,
    libc::SIGSEGV,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGTERM,
    libc::SIGXCPU,
    libc::SIGSYS,
];

static ORIGINAL: OnceLock<termios> = OnceLock::new();
static IS_RAW: AtomicBool = AtomicBool::new(false);

/// Whether we may use the terminal. A background job that did would be stopped.
pub fn is_ours() -> bool {
    // SAFETY: the call takes no pointer.
    let foreground = unsafe { libc::tcgetpgrp(STDIN_FILENO) };
    // SAFETY: as above.
    let own = unsafe { libc::getpgrp() };
    // A terminal that does not control this process has no say over it.
    foreground <= 0 || foreground == own
}

/// Leaves raw mode. It is safe to call in a signal handler.
pub fn restore() {
    let Some(original) = ORIGINAL.get() else {
        return;
    };
    let was_raw = IS_RAW.swap(false, SeqCst);
    if was_raw {
        // SAFETY: the pointer is to a valid `termios`.
        unsafe { libc::tcsetattr(STDIN_FILENO, TCSANOW, original) };
    }
}

extern "C" fn restore_and_die(signal: c_int) {
    restore();
    // SAFETY: `raise` is async-signal-safe. SA_RESETHAND has brought the default action back.
    unsafe { libc::raise(signal) };
}

fn install_last_resorts() {
    let earlier_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |info| {
        restore();
        earlier_hook(info);
    }));
    for signal in FATAL_SIGNALS {
        // SAFETY: all zeros is a valid `sigaction`, both pointers are valid or null, and the
        // handler is async-signal-safe.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &raw mut action);
            // The handlers that Rust sets for these two only name a stack overflow before the
            // process dies.
            if action.sa_sigaction == libc::SIG_DFL
                || matches!(signal, libc::SIGSEGV | libc::SIGBUS)
            {
                action.sa_sigaction = restore_and_die as *const () as libc::sighandler_t;
                action.sa_flags = libc::SA_RESETHAND | libc::SA_ONSTACK;
                libc::sigaction(signal, &raw const action, std::ptr::null_mut());
            }
        }
    }
}

/// Keeps the terminal raw for as long as it lives.
pub struct RawMode(());

fn check(result: c_int) -> io::Result<()> {
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

impl RawMode {
    /// Puts the terminal on standard input in raw mode.
    pub fn enter() -> io::Result<Self> {
        let mut settings = MaybeUninit::<termios>::zeroed();
        // SAFETY: the pointer is to room for a `termios`.
        check(unsafe { libc::tcgetattr(STDIN_FILENO, settings.as_mut_ptr()) })?;
        // SAFETY: all zeros is a valid `termios`, and the call has filled it in.
        let mut settings = unsafe { settings.assume_init() };
        let is_first = ORIGINAL.set(settings).is_ok();
        if is_first {
            install_last_resorts();
        }
        // The monitor's own messages, and guests that send a bare line feed, still need a carriage
        // return added.
        let output_flags = settings.c_oflag;
        // SAFETY: the pointer is to a valid `termios`.
        unsafe { libc::cfmakeraw(&raw mut settings) };
        settings.c_oflag = output_flags;
        IS_RAW.store(true, SeqCst);
        let raw_mode = Self(());
        // SAFETY: the pointer is to a valid `termios`.
        check(unsafe { libc::tcsetattr(STDIN_FILENO, TCSANOW, &raw const settings) })?;
        Ok(raw_mode)
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        restore();
    }
}
