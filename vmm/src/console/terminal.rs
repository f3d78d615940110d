//! Raw mode on standard input, undone on every way out that a process can see coming.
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

/// The signals that end a process unless it handles them. The machine takes those that ask for a clean stop.
#[rustfmt::skip]
const FATAL_SIGNALS: [c_int; 15] = [
    libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGILL, libc::SIGTRAP, libc::SIGABRT, libc::SIGBUS, libc::SIGFPE,
    libc::SIGUSR1, libc::SIGSEGV, libc::SIGUSR2, libc::SIGALRM, libc::SIGTERM, libc::SIGXCPU, libc::SIGSYS,
];

static ORIGINAL: OnceLock<termios> = OnceLock::new();
static IS_RAW: AtomicBool = AtomicBool::new(false);

/// Whether we may use the terminal. A background job that did would be stopped.
pub fn is_ours() -> bool {
    // SAFETY: neither call takes a pointer.
    let (foreground, own) = unsafe { (libc::tcgetpgrp(STDIN_FILENO), libc::getpgrp()) };
    // A terminal that does not control this process has no say over it.
    foreground <= 0 || foreground == own
}

/// Safe to call in a signal handler.
pub fn restore() {
    if let Some(original) = ORIGINAL.get().filter(|_| IS_RAW.swap(false, SeqCst)) {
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
        // SAFETY: all zeros is a valid `sigaction`, both pointers are valid or null, and the handler is
        // async-signal-safe.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &raw mut action);
            // The handlers that Rust sets for these two only name a stack overflow before the process dies.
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

impl RawMode {
    pub fn enter() -> io::Result<Self> {
        let check = |result| {
            if result == 0 {
                Ok(())
            } else {
                Err(io::Error::last_os_error())
            }
        };
        let mut settings = MaybeUninit::<termios>::zeroed();
        // SAFETY: the pointer is to room for a `termios`.
        check(unsafe { libc::tcgetattr(STDIN_FILENO, settings.as_mut_ptr()) })?;
        // SAFETY: all zeros is a valid `termios`, and the call has filled it in.
        let mut settings = unsafe { settings.assume_init() };
        if ORIGINAL.set(settings).is_ok() {
            install_last_resorts();
        }
        // The monitor's own messages, and guests that send a bare line feed, still need a carriage return added.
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
