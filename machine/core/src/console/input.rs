//! The thread that carries the host's input to the UART.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use vmm_chipset::legacy::Uart;
use vmm_confine::{Confinement, Role};
use vmm_host::stream::{self, is_transient, wait_readable};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

/// Ctrl-], which no shell's line editing needs.
const ESCAPE: u8 = 0x1d;
const QUIT: u8 = b'q';
/// Keys are still read while the guest takes none, so that the escape sequence works. Beyond this
/// they are dropped.
const TYPE_AHEAD: usize = 1 << 20;
/// The pause between two helpings of input. Without it, Linux would stay in its interrupt handler
/// until its buffers overflowed, since the code that lowers RTS runs later.
const PACE: Duration = Duration::from_millis(1);
const STALLED: Duration = Duration::from_millis(100);

/// Stops the thread when dropped.
pub struct Reader(Arc<EventFd>);

impl Drop for Reader {
    fn drop(&mut self) {
        _ = self.0.write(1);
    }
}

impl Reader {
    /// Passes on every byte of a pipe or a file, and with `marks_end` a break after the last.
    pub fn stream(
        source: File,
        uart: Arc<Uart>,
        confinement: Confinement,
        marks_end: bool,
    ) -> io::Result<Self> {
        Self::spawn(source, uart, confinement, move |mut pump| {
            while let Some(bytes) = pump.next(Reading::OnceDelivered) {
                pump.pending.extend(bytes);
            }
            if marks_end {
                // On its console, Linux takes the first break for the start of a SysRq command.
                pump.uart.send_break();
                pump.uart.send_break();
            }
        })
    }

    /// Passes on a terminal's keys, less the escape sequence.
    pub fn keyboard(
        source: File,
        uart: Arc<Uart>,
        confinement: Confinement,
        on_escape: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        Self::spawn(source, uart, confinement, move |mut pump| {
            let mut follows_escape = false;
            while let Some(keys) = pump.next(Reading::Always) {
                for key in keys {
                    match (follows_escape, key) {
                        (false, ESCAPE) => {}
                        (true, QUIT) => on_escape(),
                        (false, _) | (true, ESCAPE) => pump.pending.push(key),
                        (true, _) => pump.pending.extend([ESCAPE, key]),
                    }
                    follows_escape = !follows_escape && key == ESCAPE;
                }
                pump.pending.truncate(TYPE_AHEAD);
            }
        })
    }

    fn spawn(
        source: File,
        uart: Arc<Uart>,
        confinement: Confinement,
        body: impl FnOnce(Pump) + Send + 'static,
    ) -> io::Result<Self> {
        let stop = Arc::new(EventFd::new(EFD_CLOEXEC)?);
        let pump = Pump {
            source,
            uart,
            stop: stop.clone(),
            pending: Vec::new(),
        };
        thread::Builder::new()
            .name("console in".into())
            .spawn(move || {
                confinement.enter(&Role::worker().interrupting());
                body(pump);
            })?;
        Ok(Self(stop))
    }
}

/// When the source is read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Always,
    /// Only when the UART has taken all earlier input.
    OnceDelivered,
}

struct Pump {
    source: File,
    uart: Arc<Uart>,
    stop: Arc<EventFd>,
    /// What the UART has not taken yet.
    pending: Vec<u8>,
}

impl Pump {
    /// Feeds the UART for a while, and returns the new input, which may be empty. `None` is the
    /// end.
    fn next(&mut self, reading: Reading) -> Option<Vec<u8>> {
        let reads = reading == Reading::Always || self.pending.is_empty();
        let taken = self.uart.offer_input(&self.pending);
        self.pending.drain(..taken);
        if !self.pending.is_empty() {
            self.uart.wait_for_reader(STALLED);
        }

        let source = match reads {
            true => self.source.as_raw_fd(),
            false => stream::NONE,
        };
        let is_idle = reads && self.pending.is_empty();
        let timeout = if is_idle { None } else { Some(PACE) };
        let [is_stopped, has_input] = wait_readable([self.stop.as_raw_fd(), source], timeout);
        if is_stopped {
            return None;
        }
        if !has_input {
            return Some(Vec::new());
        }
        let mut bytes = [0; 4096];
        match self.source.read(&mut bytes) {
            Err(error) if is_transient(&error) => Some(Vec::new()),
            Ok(0) | Err(_) => None,
            Ok(count) => Some(bytes[..count].to_vec()),
        }
    }
}
