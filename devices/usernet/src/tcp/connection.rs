//! Relays between one of the guest's connections and the host's that stands for it. Each side gets
//! all that we have acknowledged to the other, and then the same ending: a FIN, or a reset.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use smoltcp::socket::tcp::RecvError;
use socket2::{SockRef, TcpKeepalive};

use super::engine::Engine;
use super::terminal::{Segment, Terminal};
use crate::host;
use crate::ip::Packet;
use crate::link::Link;

/// How long a reset waits behind data of which its receiver takes nothing.
const RESET_PATIENCE: Duration = Duration::from_secs(5);
/// How often to look whether the peer has acknowledged that data. No event tells.
const RECHECK: Duration = Duration::from_millis(10);

/// The direction from the guest to the peer.
#[derive(Clone, Copy, PartialEq)]
enum Outbound {
    Open,
    /// The host's socket has all the data, and the FIN.
    Finished,
    /// It has all the data, after which the guest broke off.
    Broken,
}

/// How the host's connection has failed.
#[derive(Clone, Copy, PartialEq)]
enum Failure {
    /// The peer had sent its FIN before.
    AfterFin,
    Abrupt,
}

/// What is to become of a connection that has been served.
pub enum Next {
    /// It waits for either side, and at most until then.
    Wait(Option<Instant>),
    /// It has more to do at once.
    Again,
    Close,
}

pub struct Connection {
    stream: TcpStream,
    pub terminal: Terminal,
    outbound: Outbound,
    /// Whether all that the peer has sent is read.
    is_read_out: bool,
    failure: Option<Failure>,
    /// When data last moved, or either side ended.
    progress: Instant,
    /// What the peer had yet to acknowledge at the last look.
    unacknowledged: usize,
    has_keep_alive: bool,
}

/// Makes a socket fit to stand for one of the guest's.
pub fn prepare(stream: &TcpStream) -> io::Result<()> {
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_out_of_band_inline(true)?;
    // However it is closed, be it by the death of this process, the peer must not take a stream
    // that is cut short for a whole one.
    socket.set_linger(Some(Duration::ZERO))
}

impl Connection {
    /// `stream` has been [prepared](prepare).
    pub fn new(stream: TcpStream, terminal: Terminal) -> Self {
        Self {
            stream,
            terminal,
            outbound: Outbound::Open,
            is_read_out: false,
            failure: None,
            progress: Instant::now(),
            unacknowledged: 0,
            has_keep_alive: false,
        }
    }

    /// Notes an error of the host's socket, which reports it only once.
    pub fn fail(&mut self, error: &io::Error) {
        if self.failure.is_some() || error.kind() == ErrorKind::WouldBlock {
            return;
        }
        self.failure = Some(match error.kind() {
            ErrorKind::BrokenPipe => Failure::AfterFin,
            _ => Failure::Abrupt,
        });
        self.progress = Instant::now();
    }

    /// Since when the guest's last bytes have not moved, if the host does not have them all yet.
    pub fn undelivered_since(&self) -> Option<Instant> {
        let is_over = self.outbound == Outbound::Finished || self.failure.is_some();
        (!is_over).then_some(self.progress)
    }

    /// Ends the guest's side, which the guest no longer has.
    pub fn lose_guest(&mut self) {
        self.terminal.detach();
        self.progress = Instant::now();
    }

    /// Takes the guest's packet, which holds a segment.
    pub fn receive(&mut self, packet: Packet, engine: &mut Engine, link: &mut Link) {
        let unacknowledged = self.terminal.socket().send_queue();
        let segment = self.terminal.receive(packet, engine, link);
        if segment == Segment::KeepAlive && !self.has_keep_alive {
            self.keep_peer_alive();
        }
        let socket = self.terminal.socket();
        if socket.send_queue() < unacknowledged || !socket.is_open() {
            self.progress = Instant::now();
        }
    }

    /// We answer the guest's probes ourselves, so the host must probe the peer, and as early.
    fn keep_peer_alive(&mut self) {
        const SHORTEST: Duration = Duration::from_secs(1);
        /// Linux's defaults.
        const IDLE: Duration = Duration::from_secs(7200);
        const INTERVAL: Duration = Duration::from_secs(75);
        let idle = self.progress.elapsed().clamp(SHORTEST, IDLE);
        let probes = TcpKeepalive::new()
            .with_time(idle)
            .with_interval(idle.min(INTERVAL));
        _ = SockRef::from(&self.stream).set_tcp_keepalive(&probes);
        self.has_keep_alive = true;
    }

    /// Moves what can be moved in both directions. The link must have room.
    pub fn serve(&mut self, engine: &mut Engine, link: &mut Link) -> Next {
        let is_established = !self.terminal.is_in_handshake();
        if is_established {
            self.relay_to_peer();
            self.relay_to_guest();
        }
        if self.terminal.is_detached() {
            return self.end_peers_side();
        }

        let mut reset_due = None;
        if self.failure.is_some() && is_established {
            reset_due = Some(self.progress + RESET_PATIENCE);
            let is_delivered = self.is_read_out && !self.terminal.has_unacknowledged();
            if is_delivered || self.progress.elapsed() >= RESET_PATIENCE {
                self.terminal.socket_mut().abort();
            }
        }
        self.terminal.transmit(engine, link);
        if !self.terminal.socket().is_open() || !link.has_room() {
            return Next::Again;
        }
        let due = self.terminal.due(engine);
        Next::Wait(due.into_iter().chain(reset_due).min())
    }

    fn relay_to_peer(&mut self) {
        while self.outbound == Outbound::Open && self.failure.is_none() {
            let taken = self.terminal.socket_mut().recv(|bytes| {
                let written = match bytes {
                    [] => Err(ErrorKind::WouldBlock.into()),
                    _ => self.stream.write(bytes),
                };
                (*written.as_ref().unwrap_or(&0), written)
            });
            match taken {
                Ok(Ok(_)) => self.progress = Instant::now(),
                Ok(Err(error)) => return self.fail(&error),
                Err(RecvError::Finished) => self.finish_outbound(),
                Err(RecvError::InvalidState) => self.outbound = Outbound::Broken,
            }
        }
    }

    /// From here on the host's kernel delivers the rest, even after this process has ended.
    fn finish_outbound(&mut self) {
        _ = SockRef::from(&self.stream).set_linger(None);
        _ = self.stream.shutdown(Shutdown::Write);
        self.outbound = Outbound::Finished;
    }

    fn relay_to_guest(&mut self) {
        while !self.is_read_out && self.terminal.socket().can_send() {
            let given = self.terminal.socket_mut().send(|room| {
                let read = self.stream.read(room);
                (*read.as_ref().unwrap_or(&0), read)
            });
            match given {
                Ok(Ok(0)) => {
                    self.is_read_out = true;
                    // A socket that has reported its error reads as one that has ended.
                    if self.failure != Some(Failure::Abrupt) {
                        self.terminal.socket_mut().close();
                    }
                }
                Ok(Ok(_)) => self.progress = Instant::now(),
                Ok(Err(error)) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(Err(error)) => {
                    self.fail(&error);
                    self.is_read_out = true;
                }
                Err(_) => break,
            }
        }
        // No read will meet an error for now.
        if let Ok(Some(error)) = self.stream.take_error() {
            self.fail(&error);
        }
    }

    /// Decides about the host's connection, once the guest's has ended.
    fn end_peers_side(&mut self) -> Next {
        if self.failure.is_some() {
            return Next::Close;
        }
        let has_refused_data = self.terminal.socket().send_queue() > 0;
        if self.terminal.has_received_fin() && !has_refused_data {
            return match self.outbound {
                Outbound::Open => Next::Wait(None),
                Outbound::Finished | Outbound::Broken => Next::Close,
            };
        }
        // A reset would overtake what the host has not sent.
        let unacknowledged = host::unacknowledged(&self.stream);
        if unacknowledged != self.unacknowledged {
            self.unacknowledged = unacknowledged;
            self.progress = Instant::now();
        }
        let is_delivered = self.outbound != Outbound::Open && unacknowledged == 0;
        let is_stalled = self.progress.elapsed() >= RESET_PATIENCE;
        if is_delivered || is_stalled {
            _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
            return Next::Close;
        }
        Next::Wait(Some(Instant::now() + RECHECK))
    }
}
