//! The guest's output, on its way through a bounded buffer to a thread that may block.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use vmm_chipset::legacy::SerialOutput;

/// At this many bytes the UART reports a busy transmitter.
const HIGH_WATER: usize = 16 << 10;
/// A guest that writes to a busy transmitter loses what exceeds this.
const CAPACITY: usize = 64 << 10;
/// The longest that a vCPU waits here, since nothing else can stop it meanwhile.
const PATIENCE: Duration = Duration::from_millis(10);
/// After a write, the thread lets bytes gather for this long, so that each does not cost the vCPU a wake-up.
const GATHER: Duration = Duration::from_millis(1);
/// Output that has no reader is dropped at the pace of a line of 115,200 baud, or a talkative guest would spin.
const BYTE_TIME: Duration = Duration::from_micros(87);

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    /// The thread waits for bytes, and has written all earlier ones.
    idle: bool,
    writing: bool,
    /// The reader has gone.
    unread: bool,
    /// All output is dropped at once.
    closed: bool,
}

#[derive(Default)]
pub struct Buffer {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

impl Buffer {
    pub fn start(file: Option<File>) -> io::Result<Arc<Self>> {
        let buffer = Arc::new(Self::default());
        match (file, buffer.clone()) {
            (Some(file), buffer) => drop(
                std::thread::Builder::new()
                    .name("console out".into())
                    .spawn(move || {
                        crate::confinement().enter(&vmm_confine::Role::worker());
                        buffer.serve(file);
                    })?,
            ),
            (None, _) => buffer.close(),
        }
        Ok(buffer)
    }

    fn serve(&self, mut file: File) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            state.idle = true;
            self.filled
                .wait_while(&mut state, |state| state.bytes.is_empty() && !state.closed);
            if state.closed {
                return;
            }
            (state.idle, state.writing) = (false, true);
            std::mem::swap(&mut batch, &mut state.bytes);
            drop(state);
            self.emptied.notify_all();
            let unread = write_all(&mut file, &batch).is_err();
            self.state.lock().unread = unread;
            if unread {
                self.emptied.notify_all();
                std::thread::sleep(BYTE_TIME * u32::try_from(batch.len()).unwrap_or(0));
            }
            batch.clear();
            let mut state = self.state.lock();
            state.writing = false;
            self.emptied.notify_all();
            self.filled.wait_for(&mut state, GATHER);
        }
    }

    pub fn drain(&self, timeout: Duration) -> bool {
        let is_busy = |state: &mut State| {
            !state.closed && !state.unread && (state.writing || !state.bytes.is_empty())
        };
        let mut state = self.state.lock();
        self.filled.notify_one();
        self.emptied.wait_while_for(&mut state, is_busy, timeout);
        !is_busy(&mut state)
    }

    pub fn close(&self) {
        *self.state.lock() = State {
            closed: true,
            ..State::default()
        };
        self.filled.notify_one();
        self.emptied.notify_all();
    }
}

/// Another process may have made a shared terminal or pipe non-blocking.
pub fn write_all(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                super::poll([(file.as_raw_fd(), libc::POLLOUT)], -1);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl SerialOutput for Buffer {
    fn write(&self, byte: u8) {
        let mut state = self.state.lock();
        self.emptied
            .wait_while_for(&mut state, |state| state.bytes.len() >= CAPACITY, PATIENCE);
        if !state.closed && state.bytes.len() < CAPACITY {
            state.bytes.push(byte);
            if std::mem::take(&mut state.idle) {
                self.filled.notify_one();
            }
        }
    }

    fn has_room(&self) -> bool {
        self.state.lock().bytes.len() < HIGH_WATER
    }

    fn wait_for_room(&self) {
        self.emptied.wait_while_for(
            &mut self.state.lock(),
            |state| state.bytes.len() >= HIGH_WATER,
            PATIENCE,
        );
    }
}
