//! The table of connections, and the host's sockets that lead to it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use super::connection::{Caller, Connection, Greeting, Phase, Verdict};
use super::listener::Listener;
use super::packet::*;
use crate::Buffers;

const MAX_CONNECTIONS: usize = 1000;
/// While this many resets wait for the guest's buffers, its packets wait too.
const MAX_RESETS: usize = 1024;
const FIRST_HOST_PORT: u32 = 1 << 30;
/// The most events that one look at the host's sockets takes.
const EVENT_BATCH: usize = 64;

/// What names a socket of the host in `epoll`. None is used twice.
type Token = u64;
const LISTENER: Token = 0;

pub type Acceptor = Box<dyn Fn(UnixStream) + Send>;

#[derive(Debug, thiserror::Error)]
#[error("the socket device has too many connections")]
struct TableFull;

/// Whether a step that stops after a batch has left work undone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Done,
    MayRemain,
}

pub struct Switch {
    epoll: Arc<Epoll>,
    listener: Option<Listener>,
    /// A client may be waiting for a descriptor. Nothing tells us when one is free again.
    pub starved: bool,
    /// By the host's ports that this process serves.
    pub acceptors: HashMap<u32, Acceptor>,
    connections: HashMap<Token, Connection>,
    tokens: HashMap<Ports, Token>,
    last_token: Token,
    pub last_port: u32,
    /// The connections that may have a packet for the guest. They take turns.
    active: BTreeSet<Token>,
    last_served: Token,
    resets: VecDeque<Ports>,
}

fn watch(epoll: &Epoll, socket: &impl AsRawFd, token: Token) -> io::Result<()> {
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

    /// Closes the listening socket, which removes its file.
    pub fn stop_listening(&mut self) {
        self.listener = None;
    }

    /// Drops every connection that the guest has heard of, without a word to the guest.
    pub fn clear(&mut self) {
        self.connections.retain(|_, connection| {
            matches!(connection.phase, Phase::Greeting(_)) || connection.pending == Some(REQUEST)
        });
        self.tokens
            .retain(|_, token| self.connections.contains_key(token));
        self.resets.clear();
    }

    fn add(&mut self, connection: Connection) -> io::Result<Token> {
        if self.connections.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(TableFull));
        }
        connection.stream().set_nonblocking(true)?;
        self.last_token += 1;
        watch(&self.epoll, connection.stream(), self.last_token)?;
        self.connections.insert(self.last_token, connection);
        Ok(self.last_token)
    }

    fn remove(&mut self, token: Token) {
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
                connection.phase = Phase::Draining;
                connection.pending = None;
            }
            _ => self.remove(token),
        }
    }

    /// Starts a connection from this process to a port of the guest.
    pub fn connect(&mut self, stream: UnixStream, port: u32) -> io::Result<()> {
        let token = self.add(Connection::new(stream, Phase::Requested(Caller::Monitor)))?;
        self.request(token, port, Caller::Monitor);
        Ok(())
    }

    /// Finds a port of the host that has no connection to this port of the guest.
    fn free_ports(&mut self, guest: u32) -> Ports {
        loop {
            self.last_port = self.last_port.wrapping_add(1) % FIRST_HOST_PORT;
            let ports = Ports {
                host: FIRST_HOST_PORT + self.last_port,
                guest,
            };
            if !self.tokens.contains_key(&ports) {
                return ports;
            }
        }
    }

    /// Asks the guest to accept a connection.
    fn request(&mut self, token: Token, guest_port: u32, caller: Caller) {
        let ports = self.free_ports(guest_port);
        if let Some(connection) = self.connections.get_mut(&token) {
            connection.phase = Phase::Requested(caller);
            connection.ports = ports;
            connection.pending = Some(REQUEST);
            self.tokens.insert(ports, token);
            self.active.insert(token);
        }
    }

    /// Takes the clients that wait at the listening socket. One for which the table has no room is
    /// closed.
    pub fn accept(&mut self) {
        self.starved = false;
        while let Some(listener) = &self.listener {
            match listener.accept() {
                Ok(stream) => _ = self.add(Connection::new(stream, Phase::Greeting(Vec::new()))),
                Err(error) => {
                    self.starved = error.kind() != io::ErrorKind::WouldBlock;
                    return;
                }
            }
        }
    }

    /// Serves the host's sockets that have news.
    pub fn poll_host(&mut self) -> Work {
        let mut events = [EpollEvent::default(); EVENT_BATCH];
        let count = self.epoll.wait(0, &mut events).unwrap_or(0);
        for event in &events[..count] {
            match event.data() {
                LISTENER => self.accept(),
                token => self.serve_socket(token, EventSet::from_bits_truncate(event.events())),
            }
        }
        if count == EVENT_BATCH {
            Work::MayRemain
        } else {
            Work::Done
        }
    }

    fn serve_socket(&mut self, token: Token, events: EventSet) {
        let Some(connection) = self.connections.get_mut(&token) else {
            return;
        };
        connection.hung_up |= events.intersects(EventSet::HANG_UP | EventSet::ERROR);
        connection.readable |= events.contains(EventSet::IN) || connection.hung_up;
        connection.flush();
        if connection.phase == Phase::Draining && !connection.has_backlog() {
            self.remove(token);
            return;
        }
        match connection.read_greeting() {
            Greeting::Nothing => {
                self.active.insert(token);
            }
            Greeting::Connect(port) => self.request(token, port, Caller::Client),
            Greeting::Invalid => self.remove(token),
        }
    }

    /// Opens the host's end of a connection that the guest asks for.
    fn dial(&self, port: u32) -> io::Result<UnixStream> {
        if let Some(acceptor) = self.acceptors.get(&port) {
            let (ours, theirs) = UnixStream::pair()?;
            acceptor(theirs);
            return Ok(ours);
        }
        let listener = self.listener.as_ref().ok_or(io::ErrorKind::NotFound)?;
        listener.dial(port)
    }

    fn open(&mut self, ports: Ports) -> io::Result<()> {
        let stream = self.dial(ports.host)?;
        let token = self.add(Connection::accepted(stream, ports))?;
        self.tokens.insert(ports, token);
        Ok(())
    }

    /// Whether there is room for the reset that the guest's next packet may earn.
    pub fn can_receive(&self) -> bool {
        self.resets.len() < MAX_RESETS
    }

    /// Ends the connection that one of the guest's packets names. The guest gets a reset, unless
    /// the packet is one.
    pub fn reject(&mut self, header: &Header) {
        self.forget(header.ports);
        if header.op != RESET {
            self.resets.push_back(header.ports);
        }
    }

    /// Takes one of the guest's packets.
    pub fn receive(&mut self, header: &Header, data: Buffers) {
        if header.op == RESET {
            self.forget(header.ports);
            return;
        }
        if header.op == REQUEST && !self.tokens.contains_key(&header.ports) {
            // If this fails, the packet finds no connection below.
            _ = self.open(header.ports);
        }
        if let Some(&token) = self.tokens.get(&header.ports)
            && let Some(connection) = self.connections.get_mut(&token)
        {
            let verdict = connection.receive(header, data);
            if verdict == Verdict::Keep {
                self.active.insert(token);
                return;
            }
        }
        self.reject(header);
    }

    pub fn may_have_packet(&self) -> bool {
        !self.resets.is_empty() || !self.active.is_empty()
    }

    /// The active connection whose turn it is.
    fn take_turn(&mut self) -> Option<Token> {
        let later = self.active.range(self.last_served + 1..).next();
        self.last_served = *later.or(self.active.first())?;
        Some(self.last_served)
    }

    fn packet_of(&mut self, token: Token, room: &Buffers) -> Option<Header> {
        let connection = self.connections.get_mut(&token)?;
        let header = connection.next_packet(&mut room.clone())?;
        if connection.is_closed() {
            self.forget(header.ports);
        }
        Some(header)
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
        while let Some(token) = self.take_turn() {
            if let Some(header) = self.packet_of(token, room) {
                return Some(header);
            }
            self.active.remove(&token);
        }
        None
    }
}
