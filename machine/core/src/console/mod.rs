//! The host's end of the serial port.

mod input;
mod limited;
mod output;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;
use std::time::Duration;

use vmm_chipset::legacy::{SerialOutput, Uart};
use vmm_confine::Confinement;
use vmm_host::terminal::{self, RawMode};
use vmm_host::{HostError, say};

use self::input::Reader;
pub use self::limited::limit;
use self::output::Buffer;
use crate::error::Error;
use crate::resources::ConsoleEnd;

/// Who reads the console in the guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    /// A pipe or a file waits until it is ready, and its end is passed on.
    BuiltinInit,
    Unknown,
}

/// The console. Dropping it restores the terminal, and does not wait for output: see
/// [`drain`](Self::drain).
pub struct Console {
    buffer: Arc<Buffer>,
    takes_stdin: bool,
    confinement: Confinement,
    reader: Option<Reader>,
    raw_mode: Option<RawMode>,
}

impl Console {
    /// A console whose input has not started.
    pub fn new(end: ConsoleEnd, confinement: Confinement) -> Result<Self, Error> {
        let failed = || HostError::of("set up the console");
        let takes_stdin = matches!(end, ConsoleEnd::Stdio);
        let output = match end {
            ConsoleEnd::Stdio => {
                let stdout = io::stdout().as_fd().try_clone_to_owned();
                Some(stdout.map_err(failed())?.into())
            }
            ConsoleEnd::File(file) => Some(file),
            ConsoleEnd::Path(path) => Some(ConsoleEnd::open_file(&path)?),
            ConsoleEnd::Discard => None,
        };
        let buffer = match output {
            Some(file) => Buffer::start(file, confinement.clone()).map_err(failed())?,
            None => Buffer::closed(),
        };
        Ok(Self {
            buffer,
            takes_stdin,
            confinement,
            reader: None,
            raw_mode: None,
        })
    }

    /// What the UART writes to.
    pub fn output(&self) -> Arc<dyn SerialOutput> {
        self.buffer.clone()
    }

    /// Feeds standard input to the UART, if the console leads there. Unless the output goes to a
    /// file, a terminal is put in raw mode, and its escape sequence calls `on_escape`.
    pub fn start_input(
        &mut self,
        uart: Arc<Uart>,
        listener: Listener,
        on_escape: impl Fn() + Send + 'static,
    ) -> io::Result<()> {
        if !self.takes_stdin {
            return Ok(());
        }
        let source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let confinement = self.confinement.clone();
        if !source.is_terminal() {
            if listener == Listener::BuiltinInit {
                uart.hold_input_until_out1();
            }
            let marks_end = listener == Listener::BuiltinInit;
            self.reader = Some(Reader::stream(source, uart, confinement, marks_end)?);
            return Ok(());
        }
        if !is_output_watched()? {
            // Nobody would see what raw mode is for, and Ctrl-C should still end us.
            if terminal::is_ours() {
                self.reader = Some(Reader::stream(source, uart, confinement, false)?);
            }
            return Ok(());
        }
        say("press Ctrl-] then q to quit");
        if terminal::is_ours() {
            self.raw_mode = Some(RawMode::enter()?);
            self.reader = Some(Reader::keyboard(source, uart, confinement, on_escape)?);
        }
        Ok(())
    }

    /// Waits until all output so far is written or has no reader, and returns whether that came
    /// within `timeout`.
    pub fn drain(&self, timeout: Duration) -> bool {
        self.buffer.drain(timeout)
    }

    /// Why output has been lost since the last call, unless that was for want of a reader.
    pub fn take_failure(&self) -> Option<HostError> {
        let error = self.buffer.take_failure()?;
        Some(HostError::of("write the console's output")(error))
    }
}

/// Whether standard output is a terminal, or leads to a program that may show it on one.
fn is_output_watched() -> io::Result<bool> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let kind = output.metadata()?.file_type();
    Ok(output.is_terminal() || kind.is_fifo() || kind.is_socket())
}

impl Drop for Console {
    fn drop(&mut self) {
        self.buffer.close();
    }
}
