//! Passes this process's signals, and its terminal's size, on to the command.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use libc::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use rustix::termios::tcgetwinsize;
use vmm_host::stream::wait_readable;
use vmm_host::terminal;
use vmm_sandbox::{Signaller, WindowSize};

use crate::cli::signals::Signals;

const DEFAULT_WINDOW: WindowSize = WindowSize {
    rows: 24,
    columns: 80,
};

/// Holds back the signals that are meant for the command.
pub fn hold_signals() -> io::Result<Signals> {
    Signals::hold(&[
        SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGWINCH,
    ])
}

/// The size of the user's terminal.
pub fn window_size() -> WindowSize {
    let sizes = [tcgetwinsize(io::stdout()), tcgetwinsize(io::stdin())];
    match sizes.into_iter().flatten().find(|size| size.ws_row != 0) {
        Some(size) => WindowSize {
            rows: size.ws_row,
            columns: size.ws_col,
        },
        None => DEFAULT_WINDOW,
    }
}

/// The thread that passes them on.
pub struct Forwarder {
    has_ended: Arc<AtomicBool>,
}

impl Forwarder {
    pub fn start(signals: Signals, command: Signaller) -> io::Result<Self> {
        let has_ended = Arc::new(AtomicBool::new(false));
        let threads_copy = has_ended.clone();
        thread::Builder::new()
            .name("signals".into())
            .spawn(move || forward(&signals, &command, &threads_copy))?;
        Ok(Self { has_ended })
    }

    /// The command has ended, so from now on a signal is meant for this process.
    pub fn note_end(&self) {
        self.has_ended.store(true, Ordering::Relaxed);
    }
}

fn forward(signals: &Signals, command: &Signaller, has_ended: &AtomicBool) {
    loop {
        wait_readable([signals.as_raw_fd()], None);
        let Some(signal) = signals.take() else {
            continue;
        };
        if signal.number() == SIGWINCH {
            command.resize(window_size());
        } else if has_ended.load(Ordering::Relaxed) {
            terminal::restore();
            signal.die();
        } else if let Ok(number) = signal.number().try_into() {
            command.signal(number);
        }
    }
}
