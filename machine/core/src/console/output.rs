//! The guest's output, on its way through a bounded buffer to a thread that may block.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use vmm_chipset::legacy::SerialOutput;
use vmm_confine::{Confinement, Role};
use vmm_host::stream::{has_no_reader, write_all};

/// At this many bytes the UART reports a busy transmitter.
const HIGH_WATER: usize = 16 << 10;
/// A guest that writes to a busy transmitter loses what exceeds this.
const CAPACITY: usize = 64 << 10;
/// The longest that a vCPU waits here, since nothing else can stop it meanwhile.
const PATIENCE: Duration = Duration::from_millis(10);
/// After a write, the thread lets bytes gather for this long, so that each does not cost the vCPU a
/// wake-up.
const GATHER: Duration = Duration::from_millis(1);
/// Output that has no reader is dropped at the pace of a line of 115,200 baud, or a talkative guest
/// would spin.
const BYTE_TIME: Duration = Duration::from_micros(87);

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    /// The thread waits for bytes, and has written all earlier ones.
    idle: bool,
    writing: bool,
    /// The reader has gone.
    unread: bool,
    /// Why output was lost, if it was for another reason.
    failure: Option<io::Error>,
    /// All output is dropped at once.
    closed: bool,
}

impl State {
    /// Whether there is output that will still reach a reader.
    fn is_busy(&self) -> bool {
        !self.closed && !self.unread && (self.writing || !self.bytes.is_empty())
    }
}

#[derive(Default)]
pub struct Buffer {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

impl Buffer {
    /// A buffer whose thread writes to `file`.
    pub fn start(file: File, confinement: Confinement) -> io::Result<Arc<Self>> {
        let buffer = Arc::new(Self::default());
        let threads_buffer = buffer.clone();
        thread::Builder::new()
            .name("console out".into())
            .spawn(move || {
                confinement.enter(&Role::worker());
                threads_buffer.serve(file);
            })?;
        Ok(buffer)
    }

    /// A buffer that drops all output.
    pub fn closed() -> Arc<Self> {
        let buffer = Arc::new(Self::default());
        buffer.close();
        buffer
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
            state.idle = false;
            state.writing = true;
            std::mem::swap(&mut batch, &mut state.bytes);
            drop(state);
            self.emptied.notify_all();

            match write_all(&mut file, &batch) {
                Ok(()) => self.state.lock().unread = false,
                Err(error) => {
                    self.note_loss(error);
                    thread::sleep(BYTE_TIME * u32::try_from(batch.len()).unwrap_or(0));
                }
            }
            batch.clear();

            let mut state = self.state.lock();
            state.writing = false;
            self.emptied.notify_all();
            self.filled.wait_for(&mut state, GATHER);
        }
    }

    fn note_loss(&self, error: io::Error) {
        let mut state = self.state.lock();
        state.unread = true;
        if !has_no_reader(&error) {
            state.failure = Some(error);
        }
        self.emptied.notify_all();
    }

    pub fn take_failure(&self) -> Option<io::Error> {
        self.state.lock().failure.take()
    }

    pub fn drain(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        self.filled.notify_one();
        self.emptied
            .wait_while_for(&mut state, |state| state.is_busy(), timeout);
        !state.is_busy()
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

impl SerialOutput for Buffer {
    fn write(&self, byte: u8) {
        let is_full = |state: &mut State| state.bytes.len() >= CAPACITY;
        let mut state = self.state.lock();
        self.emptied.wait_while_for(&mut state, is_full, PATIENCE);
        if state.closed || is_full(&mut state) {
            return;
        }
        state.bytes.push(byte);
        if state.idle {
            state.idle = false;
            self.filled.notify_one();
        }
    }

    fn has_room(&self) -> bool {
        self.state.lock().bytes.len() < HIGH_WATER
    }

    fn wait_for_room(&self) {
        let is_high = |state: &mut State| state.bytes.len() >= HIGH_WATER;
        let mut state = self.state.lock();
        self.emptied.wait_while_for(&mut state, is_high, PATIENCE);
    }
}
