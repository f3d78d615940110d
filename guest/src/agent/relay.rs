//! Carries one stream between a socket and a pipe or terminal, without ever waiting.
//!
//! The command does not get the sockets themselves, since `/dev/stdout` cannot be opened on one.

use core::ops::Range;

use super::sys::{self, EAGAIN, Fd, POLLIN, POLLOUT};

const BUFFER: usize = 64 << 10;
const END_OF_FILE: u8 = 4;

pub struct Relay {
    /// `None` once the stream has ended.
    from: Option<Fd>,
    to: Fd,
    /// A terminal cannot be closed in one direction, so its input ends with a Ctrl-D.
    to_terminal: bool,
    buffer: &'static mut [u8],
    pending: Range<usize>,
}

impl Relay {
    pub fn new(from: Option<Fd>, to: Fd, to_terminal: bool) -> sys::Result<Self> {
        from.into_iter()
            .chain([to])
            .try_for_each(|fd| sys::set_nonblocking(fd).map(drop))?;
        Ok(Self {
            from,
            to,
            to_terminal,
            buffer: sys::allocate(BUFFER)?,
            pending: 0..0,
        })
    }

    pub fn is_done(&self) -> bool {
        self.interest().is_none()
    }

    /// What to wait for before [`advance`](Self::advance).
    pub fn interest(&self) -> Option<(Fd, u16)> {
        if self.pending.is_empty() {
            self.from.map(|from| (from, POLLIN))
        } else {
            Some((self.to, POLLOUT))
        }
    }

    pub fn advance(&mut self) {
        if let Some(from) = self.from.filter(|_| self.pending.is_empty()) {
            match sys::read(from, self.buffer) {
                Ok(count @ 1..) => self.pending = 0..count,
                Err(EAGAIN) => {}
                _ if self.to_terminal => {
                    (self.from, self.buffer[0], self.pending) = (None, END_OF_FILE, 0..1)
                }
                _ => {
                    self.from = None;
                    let _ = sys::shut_down_writing(self.to).or_else(|_| sys::close(self.to));
                }
            }
        }
        if !self.pending.is_empty() {
            match sys::write(self.to, &self.buffer[self.pending.clone()]) {
                Ok(count) => self.pending.start += count,
                Err(EAGAIN) => {}
                // The reader has gone. Closing tells the writer, as a pipe would.
                Err(_) => (_, self.pending) = (self.from.take().map(sys::close), 0..0),
            }
        }
    }
}
