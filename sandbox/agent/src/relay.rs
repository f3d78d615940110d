//! Carries one stream between a socket and a pipe or terminal, without ever waiting.
//!
//! The command does not get the sockets themselves, since `/dev/stdout` cannot be opened on one.

use core::ops::Range;

use crate::sys::{self, EAGAIN, Fd, Poll};

const BUFFER_SIZE: usize = 64 << 10;

/// What a relay writes to.
#[derive(Clone, Copy)]
pub enum Sink {
    /// A pipe or a socket.
    Stream,
    /// It cannot be closed in one direction, so the end is for its [owner](crate::terminal) to pass
    /// on.
    Terminal,
}

pub struct Relay {
    /// `None` once the stream has ended.
    from: Option<Fd>,
    to: Fd,
    sink: Sink,
    buffer: &'static mut [u8],
    /// What is yet to be written of the buffer.
    pending: Range<usize>,
    is_cut_off: bool,
}

impl Relay {
    pub fn new(from: Option<Fd>, to: Fd, sink: Sink) -> sys::Result<Self> {
        if let Some(from) = from {
            sys::set_nonblocking(from)?;
        }
        sys::set_nonblocking(to)?;
        Ok(Self {
            from,
            to,
            sink,
            buffer: sys::allocate(BUFFER_SIZE)?,
            pending: 0..0,
            is_cut_off: false,
        })
    }

    pub fn is_done(&self) -> bool {
        self.from.is_none() && self.pending.is_empty()
    }

    /// Whether the stream has lost its reader.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }

    /// Gives the stream up, for want of a reader. Closing tells the writer, as a pipe would.
    pub fn cut_off(&mut self) {
        if let Some(from) = self.from.take() {
            _ = sys::close(from);
        }
        self.pending = 0..0;
        self.is_cut_off = true;
    }

    /// What to wait for before [`advance`](Self::advance).
    pub fn interest(&self) -> Poll {
        if !self.pending.is_empty() {
            return Poll::writable(self.to);
        }
        self.from.map_or(Poll::NOTHING, Poll::readable)
    }

    pub fn advance(&mut self) {
        if let Some(from) = self.from
            && self.pending.is_empty()
        {
            self.read(from);
        }
        if !self.pending.is_empty() {
            self.write();
        }
    }

    fn read(&mut self, from: Fd) {
        match sys::read(from, self.buffer) {
            Ok(count @ 1..) => self.pending = 0..count,
            Err(EAGAIN) => {}
            Ok(0) | Err(_) => self.pass_end_on(),
        }
    }

    fn pass_end_on(&mut self) {
        self.from = None;
        match self.sink {
            Sink::Terminal => {}
            Sink::Stream => {
                let is_socket = sys::shut_down_writing(self.to).is_ok();
                if !is_socket {
                    _ = sys::close(self.to);
                }
            }
        }
    }

    fn write(&mut self) {
        match sys::write(self.to, &self.buffer[self.pending.clone()]) {
            Ok(count) => self.pending.start += count,
            Err(EAGAIN) => {}
            Err(_) => self.cut_off(),
        }
    }
}
