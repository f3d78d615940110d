//! The table of connections, and the host's sockets that lead to it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::Listener;
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use super::connection::{Connection, Phase};
use super::packet::*;
use crate::Buffers;

const MAX_CONNECTIONS: usize = 1000;
/// While this many resets wait for the guest's buffers, its packets wait too.
const MAX_RESETS: usize = 1024;
const FIRST_HOST_PORT: u32 = 1 << 30;
const LISTENER: u64 = 0;

pub type Acceptor = Box<dyn Fn(UnixStream) + Send>;

pub struct Switch {
    epoll: Arc<Epoll>,
    listener: Option<Listener>,
    /// A client may be waiting for a descriptor. Nothing tells us when one is free again.
    pub starved: bool,
    pub acceptors: HashMap<u32, Acceptor>,
    /// By a token that is never used again.
    connections: HashMap<u64, Connection>,
    tokens: HashMap<Ports, u64>,
    last_token: u64,
    pub last_port: u32,
    /// The connections that may have a packet for the guest. They take turns.
    active: BTreeSet<u64>,
    last_served: u64,
    resets: VecDeque<Ports>,
}

fn watch(epoll: &Epoll, socket: &impl AsRawFd, token: u64) -> io::Result<()> {
    let events = EventSet::IN | EventSet::OUT | EventSet::EDGE_TRIGGERED;
    epoll.ctl(
        ControlOperation::Add,
        socket.as_raw_fd(),
        EpollEvent::new(events, token),
    )
}

impl Switch {
    pub fn new(epoll: Arc<Epoll>, listener: Option<Listener>) -> io::Result<Self> {
        if let Some(listener) = &listener {
            watch(&epoll, listener, LISTENER)?;
        }
        Ok(Self {
            listener,
            epoll,
            starved: false,
            acceptors: HashMap::new(),
            connections: HashMap::new(),
            tokens: HashMap::new(),
            last_token: LISTENER,
            last_port: 0,
            active: BTreeSet::new(),
            last_served: LISTENER,
            resets: VecDeque::new(),
        })
    }

    /// Removes the listening socket's file.
    pub fn unlink(&mut self) {
        self.listener = None;
    }

    /// Drops every connection, without a word to the guest.
    pub fn clear(&mut self) {
        self.connections.retain(|_, connection| {
            matches!(connection.phase, Phase::Greeting(_)) || connection.pending == Some(REQUEST)
        });
        self.tokens
            .retain(|_, token| self.connections.contains_key(token));
        self.resets.clear();
    }

    fn add(
        &mut self,
        stream: UnixStream,
        phase: Phase,
        ports: Ports,
        pending: Option<u16>,
    ) -> io::Result<u64> {
        if self.connections.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(
                "the socket device has too many connections",
            ));
        }
        stream.set_nonblocking(true)?;
        self.last_token += 1;
        watch(&self.epoll, &stream, self.last_token)?;
        self.connections.insert(
            self.last_token,
            Connection::new(stream, phase, ports, pending),
        );
        Ok(self.last_token)
    }

    /// Starts a connection from the host to a port of the guest.
    pub fn connect(&mut self, stream: UnixStream, port: u32) -> io::Result<()> {
        let token = self.add(stream, Phase::Draining, Ports::default(), None)?;
        self.request(token, port, false);
        Ok(())
    }

    fn request(&mut self, token: u64, guest: u32, acknowledge: bool) {
        let ports = loop {
            self.last_port = self.last_port.wrapping_add(1) % FIRST_HOST_PORT;
            let ports = Ports {
                host: FIRST_HOST_PORT + self.last_port,
                guest,
            };
            if !self.tokens.contains_key(&ports) {
                break ports;
            }
        };
        if let Some(connection) = self.connections.get_mut(&token) {
            (connection.phase, connection.ports, connection.pending) =
                (Phase::Requested { acknowledge }, ports, Some(REQUEST));
            self.tokens.insert(ports, token);
            self.active.insert(token);
        }
    }

    /// Takes the clients that wait at the listening socket. One for which the table has no room is closed.
    pub fn accept(&mut self) {
        self.starved = loop {
            match self.listener.as_ref().map(Listener::accept) {
                Some(Ok(stream)) => {
                    _ = self.add(stream, Phase::Greeting(Vec::new()), Ports::default(), None)
                }
                Some(Err(error)) => break error.kind() != io::ErrorKind::WouldBlock,
                None => break false,
            }
        };
    }

    /// Serves the host's sockets. Returns false once none has news.
    pub fn poll_host(&mut self) -> bool {
        let mut events = [EpollEvent::default(); 64];
        let count = self.epoll.wait(0, &mut events).unwrap_or(0);
        for event in &events[..count] {
            let token = event.data();
            if token == LISTENER {
                self.accept();
            }
            let Some(connection) = self.connections.get_mut(&token) else {
                continue;
            };
            let set = EventSet::from_bits_truncate(event.events());
            connection.hung_up |= set.intersects(EventSet::HANG_UP | EventSet::ERROR);
            connection.readable |= set.contains(EventSet::IN) || connection.hung_up;
            connection.flush();
            let drained = connection.phase == Phase::Draining && !connection.has_backlog();
            match connection.read_greeting() {
                Ok(Some(port)) => self.request(token, port, true),
                Ok(None) if !drained => _ = self.active.insert(token),
                _ => self.remove(token),
            }
        }
        count == events.len()
    }

    fn remove(&mut self, token: u64) {
        self.connections.remove(&token);
        self.active.remove(&token);
    }

    /// Frees a connection's ports. What the guest has sent still reaches the host.
    fn forget(&mut self, ports: Ports) {
        let Some(token) = self.tokens.remove(&ports) else {
            return;
        };
        match self.connections.get_mut(&token) {
            Some(connection) if connection.has_backlog() => {
                (connection.phase, connection.pending) = (Phase::Draining, None)
            }
            _ => self.remove(token),
        }
    }

    /// Opens the host's end of a connection that the guest asks for. A listener whose queue is full refuses it.
    fn dial(&self, port: u32) -> io::Result<UnixStream> {
        if let Some(acceptor) = self.acceptors.get(&port) {
            let (ours, theirs) = UnixStream::pair()?;
            acceptor(theirs);
            return Ok(ours);
        }
        self.listener
            .as_ref()
            .ok_or(io::ErrorKind::NotFound)?
            .dial(port)
    }

    pub fn can_receive(&self) -> bool {
        self.resets.len() < MAX_RESETS
    }

    /// Takes one of the guest's packets, which is refused unless `valid`.
    pub fn receive(&mut self, header: &Header, valid: bool, data: Buffers) {
        let ports = header.ports;
        if header.op == RESET {
            return self.forget(ports);
        }
        if valid && header.op == REQUEST && !self.tokens.contains_key(&ports) {
            let added = self
                .dial(ports.host)
                .and_then(|stream| self.add(stream, Phase::Established, ports, Some(RESPONSE)));
            self.tokens.extend(added.ok().map(|token| (ports, token)));
        }
        let token = self.tokens.get(&ports).copied().filter(|_| valid);
        let connection = token.and_then(|token| self.connections.get_mut(&token));
        if connection.is_some_and(|connection| connection.receive(header, data)) {
            self.active.extend(token);
        } else {
            self.forget(ports);
            self.resets.push_back(ports);
        }
    }

    pub fn may_have_packet(&self) -> bool {
        !self.resets.is_empty() || !self.active.is_empty()
    }

    /// Makes the next packet for the guest, with its data in `room`.
    pub fn next_packet(&mut self, room: &Buffers) -> Option<Header> {
        if let Some(ports) = self.resets.pop_front() {
            return Some(Header {
                ports,
                op: RESET,
                ..Header::default()
            });
        }
        loop {
            let token = *self
                .active
                .range(self.last_served + 1..)
                .next()
                .or(self.active.first())?;
            self.last_served = token;
            let connection = self.connections.get_mut(&token);
            match connection.and_then(|connection| {
                Some((
                    connection.next_packet(&mut room.clone())?,
                    connection.is_closed(),
                ))
            }) {
                Some((header, closed)) => {
                    if closed {
                        self.forget(header.ports);
                    }
                    return Some(header);
                }
                None => _ = self.active.remove(&token),
            }
        }
    }
}
