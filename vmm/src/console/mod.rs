//! The host's end of the serial port.

mod input;
mod limited;
mod output;
pub mod terminal;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use vmm_chipset::legacy::{SerialOutput, Uart};

use self::input::Reader;
pub use self::limited::limit;
use self::output::Buffer;
pub use self::output::write_all;
use self::terminal::RawMode;
pub use self::terminal::restore as restore_terminal;

/// How to leave, in words for the user.
pub const ESCAPE_HINT: &str = "press Ctrl-] then q to quit";

/// Whether a person is typing, as opposed to a pipe or a file.
pub fn stdin_is_terminal() -> bool {
    io::stdin().is_terminal()
}

/// Where the guest's output goes.
pub enum Output {
    /// Standard output.
    Stdout,
    /// A file or a FIFO.
    File(File),
    /// Nowhere.
    Discard,
}

/// The console. Dropping it restores the terminal, and does not wait for output: see [`drain`](Self::drain).
pub struct Console {
    buffer: Arc<Buffer>,
    reader: Option<Reader>,
    raw_mode: Option<RawMode>,
}

impl Console {
    /// A console without input.
    pub fn new(output: Output) -> io::Result<Self> {
        let file = match output {
            Output::Stdout => Some(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Output::File(file) => Some(file),
            Output::Discard => None,
        };
        Ok(Self {
            buffer: Buffer::start(file)?,
            reader: None,
            raw_mode: None,
        })
    }

    /// What the UART writes to.
    pub fn output(&self) -> Arc<dyn SerialOutput> {
        self.buffer.clone()
    }

    /// Feeds standard input to the UART. A terminal is put in raw mode, and its escape sequence calls `on_escape`.
    ///
    /// With `for_init`, a pipe or a file waits until the built-in init is ready, and its end is passed on.
    pub fn attach_stdin(
        &mut self,
        uart: Arc<Uart>,
        for_init: bool,
        on_escape: impl Fn() + Send + 'static,
    ) -> io::Result<()> {
        let source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        if !source.is_terminal() {
            if for_init {
                uart.hold_input_until_out1();
            }
            self.reader = Some(Reader::stream(source, uart, for_init)?);
        } else if terminal::is_ours() {
            self.raw_mode = Some(RawMode::enter()?);
            self.reader = Some(Reader::keyboard(source, uart, on_escape)?);
        }
        Ok(())
    }

    /// Waits until all output so far is written or has no reader, and returns whether that came within `timeout`.
    pub fn drain(&self, timeout: Duration) -> bool {
        self.buffer.drain(timeout)
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.buffer.close();
    }
}

/// Waits until one of the descriptors is ready for its events, and returns which are.
#[allow(
    unsafe_code,
    reason = "epoll refuses regular files, and std has no poll"
)]
pub fn poll<const N: usize>(wanted: [(std::os::fd::RawFd, i16); N], timeout_ms: i32) -> [bool; N] {
    let mut entries = wanted.map(|(fd, events)| libc::pollfd {
        fd,
        events,
        revents: 0,
    });
    // SAFETY: the array has `N` entries and outlives the call. An error leaves them not ready.
    unsafe { libc::poll(entries.as_mut_ptr(), N as libc::nfds_t, timeout_ms) };
    entries.map(|entry| entry.revents != 0)
}
