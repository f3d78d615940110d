//! The thread that carries the host's input to the UART.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use vmm_chipset::legacy::Uart;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

/// Ctrl-], which no shell's line editing needs.
const ESCAPE: u8 = 0x1d;
const QUIT: u8 = b'q';
/// Keys are still read while the guest takes none, so that the escape sequence works. Beyond this they are dropped.
const TYPE_AHEAD: usize = 1 << 20;
/// The pause between two helpings of input. Without it, Linux would stay in its interrupt handler until its buffers
/// overflowed, since the code that lowers RTS runs later.
const PACE_MS: i32 = 1;
const STALLED: Duration = Duration::from_millis(100);

/// Stops the thread when dropped.
pub struct Reader(Arc<EventFd>);

impl Drop for Reader {
    fn drop(&mut self) {
        _ = self.0.write(1);
    }
}

impl Reader {
    /// Passes on every byte of a pipe or a file, and with `mark_end` a break after the last.
    pub fn stream(source: File, uart: Arc<Uart>, mark_end: bool) -> io::Result<Self> {
        Self::spawn(source, uart, move |mut pump| {
            while let Some(bytes) = pump.next(pump.pending.is_empty()) {
                pump.pending.extend(bytes);
            }
            if mark_end {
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
        on_escape: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        Self::spawn(source, uart, move |mut pump| {
            let mut escaped = false;
            while let Some(keys) = pump.next(true) {
                for key in keys {
                    match (std::mem::take(&mut escaped), key) {
                        (false, ESCAPE) => escaped = true,
                        (true, QUIT) => on_escape(),
                        (false, _) | (true, ESCAPE) => pump.pending.push(key),
                        (true, _) => pump.pending.extend([ESCAPE, key]),
                    }
                }
                pump.pending.truncate(TYPE_AHEAD);
            }
        })
    }

    fn spawn(
        source: File,
        uart: Arc<Uart>,
        body: impl FnOnce(Pump) + Send + 'static,
    ) -> io::Result<Self> {
        let stop = Arc::new(EventFd::new(EFD_CLOEXEC)?);
        let pump = Pump {
            source,
            uart,
            stop: stop.clone(),
            pending: Vec::new(),
        };
        std::thread::Builder::new()
            .name("console in".into())
            .spawn(move || {
                crate::confinement().enter(&vmm_confine::Role::worker());
                body(pump);
            })?;
        Ok(Self(stop))
    }
}

struct Pump {
    source: File,
    uart: Arc<Uart>,
    stop: Arc<EventFd>,
    /// What the UART has not taken yet.
    pending: Vec<u8>,
}

impl Pump {
    /// Feeds the UART for a while, and returns new input if `read` is set. `None` is the end.
    fn next(&mut self, read: bool) -> Option<Vec<u8>> {
        self.pending.drain(..self.uart.offer_input(&self.pending));
        if !self.pending.is_empty() {
            self.uart.wait_for_reader(STALLED);
        }
        // `poll` skips a negative descriptor.
        let source = if read { self.source.as_raw_fd() } else { -1 };
        let timeout = if read && self.pending.is_empty() {
            -1
        } else {
            PACE_MS
        };
        match super::poll(
            [
                (self.stop.as_raw_fd(), libc::POLLIN),
                (source, libc::POLLIN),
            ],
            timeout,
        ) {
            [true, _] => None,
            [_, false] => Some(Vec::new()),
            [_, true] => {
                let mut bytes = [0; 4096];
                match self.source.read(&mut bytes).map_err(|error| error.kind()) {
                    Err(io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Some(Vec::new()),
                    Ok(0) | Err(_) => None,
                    Ok(count) => Some(bytes[..count].to_vec()),
                }
            }
        }
    }
}
