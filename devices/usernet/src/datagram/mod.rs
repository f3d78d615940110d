//! UDP and pings. As in Linux's NAT, a port of the guest appears as the same port to all its peers,
//! and hears only from those that it has sent to (RFC 4787, 4.1 and 5).

mod port;
mod socket;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use rustix::event::epoll::EventFlags;

use self::port::Port;
use self::socket::Path;
pub use self::socket::{DatagramSocket, Kind};
use crate::addresses::GUEST;
use crate::agenda::Agenda;
use crate::flow::{Clients, FlowId, Published};
use crate::host;
use crate::icmp::{self, Problem};
use crate::ip::Packet;
use crate::link::Link;
use crate::policy::Policy;

/// One more port of the guest than this displaces the one that was quiet longest.
const MAX_PORTS: usize = 1024;
/// They also take at most one in this many of the descriptors that the process may have.
const SHARE_OF_DESCRIPTORS: usize = 8;
const MAX_PEERS: usize = 512;
const MAX_CLIENTS: usize = 4096;
/// The most datagrams that one socket delivers before the others have their turn.
const BATCH: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum PortKey {
    Published(usize),
    Outgoing {
        kind: Kind,
        guest: SocketAddr,
        /// Each of the router's addresses has a socket of its own. Two may stand for the same peer,
        /// and its answer must come from the one that was asked.
        alias: Option<IpAddr>,
    },
}

pub struct Datagrams {
    pub agenda: Agenda<PortKey>,
    ports: HashMap<PortKey, Port>,
    /// The indices of the published ports that lead to each port of the guest.
    published: HashMap<SocketAddr, Vec<usize>>,
    /// With the published ones.
    max_ports: usize,
    clients: Clients,
}

impl Datagrams {
    pub fn new(published: Vec<Published<DatagramSocket>>) -> io::Result<Self> {
        let max_outgoing = MAX_PORTS.min(host::descriptor_limit() / SHARE_OF_DESCRIPTORS);
        let mut datagrams = Self {
            agenda: Agenda::new()?,
            ports: HashMap::new(),
            published: HashMap::new(),
            max_ports: published.len() + max_outgoing,
            clients: Clients::default(),
        };
        for (index, Published { socket, guest_port }) in published.into_iter().enumerate() {
            let guest = SocketAddr::from((GUEST, guest_port));
            let port = Port::new(socket, Kind::Udp, guest, MAX_CLIENTS);
            datagrams.add(PortKey::Published(index), port)?;
            datagrams.published.entry(guest).or_default().push(index);
        }
        Ok(datagrams)
    }

    fn add(&mut self, key: PortKey, port: Port) -> io::Result<()> {
        self.agenda.watch(&port.socket, key, EventFlags::IN)?;
        self.ports.insert(key, port);
        Ok(())
    }

    /// Closes all the sockets.
    pub fn close(&mut self) {
        self.ports.clear();
    }

    fn make_room(&mut self) {
        if self.ports.len() < self.max_ports {
            return;
        }
        let ports = self.ports.iter();
        let outgoing = ports.filter(|(key, _)| matches!(key, PortKey::Outgoing { .. }));
        if let Some((&quietest, _)) = outgoing.min_by_key(|(_, port)| port.used) {
            self.agenda.cancel(quietest);
            self.ports.remove(&quietest);
        }
    }

    fn outgoing_key(kind: Kind, id: FlowId, policy: &Policy) -> PortKey {
        PortKey::Outgoing {
            kind,
            guest: id.guest,
            alias: Some(id.remote.ip()).filter(|&address| policy.is_routers(address)),
        }
    }

    /// The port that carries a flow.
    fn find(&self, kind: Kind, id: FlowId, policy: &Policy) -> Option<PortKey> {
        let published = self.published.get(&id.guest).filter(|_| kind == Kind::Udp);
        let published = published.into_iter().flatten().copied();
        let outgoing = Self::outgoing_key(kind, id, policy);
        let mut candidates = published.map(PortKey::Published).chain([outgoing]);
        candidates.find(|key| {
            self.ports
                .get(key)
                .is_some_and(|port| port.knows(id.remote))
        })
    }

    /// Starts a flow from the guest, unless the policy refuses it.
    fn open(&mut self, kind: Kind, id: FlowId, policy: &Policy) -> io::Result<Option<PortKey>> {
        let Some(peer) = policy.route(id.remote, host::has_address) else {
            log::debug!("the guest may not reach {}", id.remote);
            return Ok(None);
        };
        let key = Self::outgoing_key(kind, id, policy);
        if !self.ports.contains_key(&key) {
            self.make_room();
            let socket = DatagramSocket::open(kind, peer)?;
            self.add(key, Port::new(socket, kind, id.guest, MAX_PEERS))?;
        }
        if let Some(port) = self.ports.get_mut(&key) {
            port.add_peer(id.remote, Path { peer, local: None });
        }
        Ok(Some(key))
    }

    /// Passes on the guest's `datagram`, or tells it why that cannot be done. One for a closed
    /// destination is dropped.
    pub fn send(&mut self, datagram: &Datagram, policy: &Policy, link: &mut Link) {
        if let Err(error) = self.try_send(datagram, policy)
            && let Some(problem) = Problem::of(&error)
        {
            icmp::report(link, problem, datagram.packet);
        }
    }

    fn try_send(&mut self, datagram: &Datagram, policy: &Policy) -> io::Result<()> {
        let &Datagram { kind, id, .. } = datagram;
        let key = match self.find(kind, id, policy) {
            Some(key) => Some(key),
            None => self.open(kind, id, policy)?,
        };
        let Some(port) = key.and_then(|key| self.ports.get_mut(&key)) else {
            return Ok(());
        };
        let marks = datagram.packet.header.marks.forwarded();
        port.send(id.remote, datagram.data, marks)
    }

    /// Serves the sockets that have news, as far as the link has room.
    pub fn serve(&mut self, policy: &Policy, link: &mut Link, buffer: &mut [u8]) {
        for _ in 0..self.agenda.waiting() {
            if link.has_room()
                && let Some(key) = self.agenda.pop()
            {
                self.serve_port(key, policy, link, buffer);
            }
        }
    }

    fn serve_port(&mut self, key: PortKey, policy: &Policy, link: &mut Link, buffer: &mut [u8]) {
        for _ in 0..BATCH {
            let outcome = self.relay_one(key, policy, link, buffer);
            if outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return;
            }
        }
        self.agenda.schedule(key);
    }

    /// Gives the guest a port's next datagram, or else its next complaint.
    fn relay_one(
        &mut self,
        key: PortKey,
        policy: &Policy,
        link: &mut Link,
        buffer: &mut [u8],
    ) -> io::Result<()> {
        let port = self.ports.get(&key).ok_or(ErrorKind::WouldBlock)?;
        let received = match port.socket.receive(buffer) {
            Ok(received) => received,
            Err(error) => {
                // An error of another kind announces a complaint, and datagrams may be behind it.
                let received = port.socket.receive_complaint(buffer).map_err(|_| error)?;
                port.deliver_complaint(&received, &buffer[..received.size], link);
                return Ok(());
            }
        };
        let remote = match port.remote_on(received.path) {
            Some(remote) => Some(remote),
            None => self.admit(key, received.path, policy),
        };
        if let Some(remote) = remote
            && let Some(port) = self.ports.get_mut(&key)
        {
            port.deliver(remote, &buffer[..received.size], received.marks, link);
        }
        Ok(())
    }

    /// Makes a stranger the peer of a port that is published, and returns its address in the guest.
    fn admit(&mut self, key: PortKey, path: Path, policy: &Policy) -> Option<SocketAddr> {
        let PortKey::Published(_) = key else {
            return None;
        };
        let guest_port = self.ports.get(&key)?.guest.port();
        let is_taken = |id| self.find(Kind::Udp, id, policy).is_some();
        let mut clients = self.clients;
        let id = clients.flow(path.peer, guest_port, is_taken)?;
        self.clients = clients;
        self.ports.get_mut(&key)?.add_peer(id.remote, path);
        Some(id.remote)
    }
}

/// A datagram or an echo request from the guest.
pub struct Datagram<'a> {
    pub kind: Kind,
    pub id: FlowId,
    /// What the host's socket is to send.
    pub data: &'a [u8],
    /// What it came in.
    pub packet: Packet<'a>,
}
