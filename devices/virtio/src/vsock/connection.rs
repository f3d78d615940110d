//! One stream between a guest's socket and a Unix socket on the host.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use vmm_chipset::low_u32;

use super::packet::*;
use crate::Buffers;

/// What the guest may send ahead of the host's reading.
const BUFFER_SIZE: u32 = 256 << 10;
/// Enough for `CONNECT 4294967295` and a line end.
const LONGEST_GREETING: usize = 32;

/// Who asked for a connection to the guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// A client of the listening socket, which gets `OK` and its port once the guest accepts.
    Client,
    /// This process.
    Monitor,
}

#[derive(PartialEq, Eq)]
pub enum Phase {
    /// The host's client has yet to finish its line.
    Greeting(Vec<u8>),
    /// The guest has yet to accept.
    Requested(Caller),
    Established,
    /// The guest has forgotten the connection, but the host has yet to read its last bytes.
    Draining,
}

/// What came of reading a client's line.
pub enum Greeting {
    /// The line is not whole yet, or none is expected.
    Nothing,
    /// The client asks for this port of the guest.
    Connect(u32),
    /// The client has gone, or has said something else.
    Invalid,
}

/// What is to become of a connection after one of the guest's packets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    Reset,
}

impl Verdict {
    fn keep_if(condition: bool) -> Self {
        if condition { Self::Keep } else { Self::Reset }
    }
}

/// The port in `CONNECT <port>\n`.
fn parse_greeting(line: &[u8]) -> Option<u32> {
    let mut words = str::from_utf8(line).ok()?.split_whitespace();
    let verb = words.next()?;
    let port = words.next()?;
    if !verb.eq_ignore_ascii_case("connect") || words.next().is_some() {
        return None;
    }
    port.parse().ok()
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
    /// How many of the guest's bytes it has taken, modulo 2^32.
    forwarded: u32,
    /// The value of `forwarded` that the guest knows.
    reported: u32,
    /// How many bytes have gone to the guest, modulo 2^32.
    sent: u32,
    guest_buffer: u32,
    guest_forwarded: u32,
    guest_shutdown: u32,
    host_shutdown: u32,
    /// The part of `host_shutdown` that the guest knows.
    announced_shutdown: u32,
}

impl Connection {
    /// A connection that has no ports yet.
    pub fn new(stream: UnixStream, phase: Phase) -> Self {
        Self {
            stream,
            phase,
            ports: Ports::default(),
            pending: None,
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

    /// A connection that the guest has asked for, and that it has yet to hear is accepted.
    pub fn accepted(stream: UnixStream, ports: Ports) -> Self {
        Self {
            ports,
            pending: Some(RESPONSE),
            ..Self::new(stream, Phase::Established)
        }
    }

    pub fn stream(&self) -> &UnixStream {
        &self.stream
    }

    /// Reads on in `CONNECT <port>\n`, a byte at a time since data may follow.
    pub fn read_greeting(&mut self) -> Greeting {
        let Phase::Greeting(line) = &mut self.phase else {
            return Greeting::Nothing;
        };
        while line.last() != Some(&b'\n') {
            let mut byte = [0];
            match self.stream.read(&mut byte) {
                Ok(1) if line.len() < LONGEST_GREETING => line.extend(byte),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Greeting::Nothing,
                _ => return Greeting::Invalid,
            }
        }
        parse_greeting(line).map_or(Greeting::Invalid, Greeting::Connect)
    }

    /// Takes one of the guest's packets.
    pub fn receive(&mut self, header: &Header, data: Buffers) -> Verdict {
        self.guest_buffer = header.buf_alloc;
        self.guest_forwarded = header.fwd_cnt;
        match (&self.phase, header.op) {
            (_, REQUEST) => return Verdict::keep_if(self.pending == Some(RESPONSE)),
            (&Phase::Requested(caller), RESPONSE) => return self.establish(caller),
            (Phase::Established, DATA) => {
                let has_shut_down = self.guest_shutdown & NO_MORE_SENDING != 0;
                let exceeds_credit = self.backlog.len() + data.len() > BUFFER_SIZE as usize;
                if has_shut_down || exceeds_credit {
                    return Verdict::Reset;
                }
                self.forward(data);
            }
            (Phase::Established, SHUTDOWN) => {
                self.guest_shutdown |= header.flags & CLOSED;
                if header.flags & NO_MORE_RECEIVING != 0 {
                    _ = self.stream.shutdown(Shutdown::Read);
                }
            }
            (Phase::Established, CREDIT_REQUEST) => {
                self.pending = self.pending.or(Some(CREDIT_UPDATE));
            }
            (Phase::Established, CREDIT_UPDATE) => {}
            _ => return Verdict::Reset,
        }
        self.flush();
        Verdict::keep_if(self.guest_shutdown != CLOSED)
    }

    fn establish(&mut self, caller: Caller) -> Verdict {
        self.phase = Phase::Established;
        if caller == Caller::Monitor {
            return Verdict::Keep;
        }
        // Nothing has been written to the socket before, so the line fits.
        let line = format!("OK {}\n", self.ports.host);
        let outcome = self.stream.write_all(line.as_bytes());
        Verdict::keep_if(outcome.is_ok())
    }

    fn count_forwarded(&mut self, size: usize) {
        self.forwarded = self.forwarded.wrapping_add(low_u32(size as u64));
    }

    /// Gives the guest's bytes to the host's socket, and keeps what that does not take at once.
    fn forward(&mut self, mut data: Buffers) {
        if self.backlog.is_empty() {
            let written = data.drain_to(self.stream.as_fd(), None).unwrap_or(0);
            self.count_forwarded(written);
        }
        let mut rest = vec![0; data.len()];
        data.peek(&mut rest);
        self.backlog.extend(rest);
    }

    /// Writes as much of the backlog as the host's socket takes.
    pub fn flush(&mut self) {
        while !self.backlog.is_empty() {
            let (front, _) = self.backlog.as_slices();
            let written = match self.stream.write(front) {
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => {
                    self.host_shutdown |= NO_MORE_RECEIVING;
                    self.backlog.len()
                }
            };
            self.backlog.drain(..written);
            self.count_forwarded(written);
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
        if let Some(op) = self.pending.take() {
            return Some(self.header(op, 0));
        }
        if self.phase != Phase::Established {
            return None;
        }
        let len = self.read_into(room);
        if len != 0 {
            Some(self.header(DATA, len))
        } else if self.host_shutdown != self.announced_shutdown {
            Some(self.header(SHUTDOWN, 0))
        } else if self.owes_credit_update() {
            Some(self.header(CREDIT_UPDATE, 0))
        } else {
            None
        }
    }

    /// The guest may have a smaller window than we offer, so it hears of progress early.
    fn owes_credit_update(&self) -> bool {
        let window = self.guest_buffer.min(BUFFER_SIZE);
        let unreported = self.forwarded.wrapping_sub(self.reported);
        unreported >= (window / 4).max(1)
    }

    /// The header of a packet that goes to the guest now, which then knows all that it says.
    fn header(&mut self, op: u16, len: u32) -> Header {
        let flags = if op == SHUTDOWN {
            self.host_shutdown
        } else {
            0
        };
        self.announced_shutdown |= flags;
        self.reported = self.forwarded;
        Header {
            ports: self.ports,
            len,
            op,
            flags,
            buf_alloc: BUFFER_SIZE,
            fwd_cnt: self.forwarded,
        }
    }

    /// How many more bytes the guest has room for (5.10.6.3).
    fn credit(&self) -> u32 {
        let in_flight = self.sent.wrapping_sub(self.guest_forwarded);
        self.guest_buffer.saturating_sub(in_flight)
    }

    /// Moves the host's bytes into `room`, and returns how many there were.
    fn read_into(&mut self, room: &mut Buffers) -> u32 {
        let host_has_finished = self.host_shutdown & NO_MORE_SENDING != 0;
        let guest_has_had_enough = self.guest_shutdown & NO_MORE_RECEIVING != 0;
        if host_has_finished || guest_has_had_enough {
            if self.hung_up {
                self.host_shutdown = CLOSED;
            }
            return 0;
        }
        let credit = self.credit();
        if !self.readable || credit == 0 || room.is_empty() {
            return 0;
        }
        let outcome = room
            .take(credit as usize)
            .fill_from(self.stream.as_fd(), None);
        match outcome {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.readable = false;
                0
            }
            Ok(0) | Err(_) => {
                self.host_shutdown |= if self.hung_up {
                    CLOSED
                } else {
                    NO_MORE_SENDING
                };
                0
            }
            Ok(count) => {
                let count = low_u32(count as u64);
                self.sent = self.sent.wrapping_add(count);
                count
            }
        }
    }
}
