//! One stream between a guest's socket and a Unix socket on the host.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use super::packet::*;
use crate::Buffers;
use vmm_chipset::low_u32;

/// What the guest may send ahead of the host's reading.
const BUFFER_SIZE: u32 = 256 << 10;
/// Enough for `CONNECT 4294967295` and a line end.
const LONGEST_GREETING: usize = 32;

#[derive(PartialEq, Eq)]
pub enum Phase {
    /// The host's client has yet to finish its line.
    Greeting(Vec<u8>),
    /// The guest has yet to accept. If `acknowledge`, the client then gets `OK` and its port.
    Requested {
        acknowledge: bool,
    },
    Established,
    /// The guest has forgotten the connection, but the host has yet to read its last bytes.
    Draining,
}

pub struct Connection {
    stream: UnixStream,
    pub phase: Phase,
    pub ports: Ports,
    /// An operation to send before any data.
    pub pending: Option<u16>,
    pub readable: bool,
    /// The host's peer has closed both directions.
    pub hung_up: bool,
    /// The guest's bytes that the host's socket has not taken.
    backlog: VecDeque<u8>,
    forwarded: u32,
    /// The value of `forwarded` that the guest knows.
    reported: u32,
    sent: u32,
    guest_buffer: u32,
    guest_forwarded: u32,
    guest_shutdown: u32,
    host_shutdown: u32,
    /// The part of `host_shutdown` that the guest knows.
    announced_shutdown: u32,
}

impl Connection {
    pub fn new(stream: UnixStream, phase: Phase, ports: Ports, pending: Option<u16>) -> Self {
        Self {
            stream,
            phase,
            ports,
            pending,
            readable: true,
            hung_up: false,
            backlog: VecDeque::new(),
            forwarded: 0,
            reported: 0,
            sent: 0,
            guest_buffer: 0,
            guest_forwarded: 0,
            guest_shutdown: 0,
            host_shutdown: 0,
            announced_shutdown: 0,
        }
    }

    /// Reads on in `CONNECT <port>\n`, a byte at a time since data may follow. Returns the port once the line is whole.
    pub fn read_greeting(&mut self) -> Result<Option<u32>, ()> {
        let Phase::Greeting(line) = &mut self.phase else {
            return Ok(None);
        };
        while line.last() != Some(&b'\n') {
            let mut byte = [0];
            match self.stream.read(&mut byte) {
                Ok(1) if line.len() < LONGEST_GREETING => line.extend(byte),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                _ => return Err(()),
            }
        }
        match str::from_utf8(line)
            .map_err(drop)?
            .split_whitespace()
            .collect::<Vec<_>>()[..]
        {
            [word, port] if word.eq_ignore_ascii_case("connect") => {
                port.parse().map(Some).map_err(drop)
            }
            _ => Err(()),
        }
    }

    /// Takes one of the guest's packets. Returns false if the connection must be reset.
    pub fn receive(&mut self, header: &Header, mut data: Buffers) -> bool {
        (self.guest_buffer, self.guest_forwarded) = (header.buf_alloc, header.fwd_cnt);
        match (&self.phase, header.op) {
            (_, REQUEST) => return self.pending == Some(RESPONSE),
            (&Phase::Requested { acknowledge }, RESPONSE) => {
                self.phase = Phase::Established;
                // Nothing has been written to the socket before, so the line fits.
                return !acknowledge
                    || self
                        .stream
                        .write_all(format!("OK {}\n", self.ports.host).as_bytes())
                        .is_ok();
            }
            (Phase::Established, DATA) if self.guest_shutdown & NO_MORE_SENDING == 0 => {
                if self.backlog.len() + data.len() > BUFFER_SIZE as usize {
                    return false;
                }
                if self.backlog.is_empty() {
                    let written = data.drain_to(self.stream.as_fd(), None).unwrap_or(0);
                    self.forwarded = self.forwarded.wrapping_add(low_u32(written as u64));
                }
                let mut rest = vec![0; data.len()];
                data.peek(&mut rest);
                self.backlog.extend(rest);
            }
            (Phase::Established, SHUTDOWN) => {
                self.guest_shutdown |= header.flags & CLOSED;
                if header.flags & NO_MORE_RECEIVING != 0 {
                    _ = self.stream.shutdown(Shutdown::Read);
                }
            }
            (Phase::Established, CREDIT_REQUEST) => {
                self.pending = self.pending.or(Some(CREDIT_UPDATE))
            }
            (Phase::Established, CREDIT_UPDATE) => {}
            _ => return false,
        }
        self.flush();
        self.guest_shutdown != CLOSED
    }

    /// Writes as much of the backlog as the host's socket takes.
    pub fn flush(&mut self) {
        while !self.backlog.is_empty() {
            let written = match self.stream.write(self.backlog.as_slices().0) {
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => {
                    self.host_shutdown |= NO_MORE_RECEIVING;
                    self.backlog.len()
                }
            };
            self.backlog.drain(..written);
            self.forwarded = self.forwarded.wrapping_add(low_u32(written as u64));
        }
        if self.guest_shutdown & NO_MORE_SENDING != 0 {
            _ = self.stream.shutdown(Shutdown::Write);
        }
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Whether the guest has been told that the host's end is gone.
    pub fn is_closed(&self) -> bool {
        self.announced_shutdown == CLOSED
    }

    /// Makes the next packet for the guest, if there is one, with its data in `room`.
    pub fn next_packet(&mut self, room: &mut Buffers) -> Option<Header> {
        let mut len = 0;
        let op = match self.pending.take() {
            Some(op) => op,
            None if self.phase != Phase::Established => return None,
            None => {
                len = self.read_into(room);
                // The guest may have a smaller window than we offer, so it hears of progress early.
                let due = (self.guest_buffer.min(BUFFER_SIZE) / 4).max(1);
                match () {
                    () if len != 0 => DATA,
                    () if self.host_shutdown != self.announced_shutdown => SHUTDOWN,
                    () if self.forwarded.wrapping_sub(self.reported) >= due => CREDIT_UPDATE,
                    () => return None,
                }
            }
        };
        let flags = if op == SHUTDOWN {
            self.host_shutdown
        } else {
            0
        };
        self.announced_shutdown |= flags;
        self.reported = self.forwarded;
        Some(Header {
            ports: self.ports,
            len,
            op,
            flags,
            buf_alloc: BUFFER_SIZE,
            fwd_cnt: self.forwarded,
        })
    }

    fn read_into(&mut self, room: &mut Buffers) -> u32 {
        let finished = self.host_shutdown & NO_MORE_SENDING != 0
            || self.guest_shutdown & NO_MORE_RECEIVING != 0;
        let credit = self
            .guest_buffer
            .saturating_sub(self.sent.wrapping_sub(self.guest_forwarded));
        if finished {
            self.host_shutdown |= if self.hung_up { CLOSED } else { 0 };
        } else if self.readable && credit != 0 && !room.is_empty() {
            match room
                .take(credit as usize)
                .fill_from(self.stream.as_fd(), None)
            {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Ok(0) | Err(_) => {
                    self.host_shutdown |= if self.hung_up {
                        CLOSED
                    } else {
                        NO_MORE_SENDING
                    }
                }
                Ok(count) => {
                    self.sent = self.sent.wrapping_add(low_u32(count as u64));
                    return low_u32(count as u64);
                }
            }
        }
        0
    }
}
