//! UDP flows, each between a port of the guest and a peer of one of the host's sockets.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use crate::flow::{FlowId, GatewayPorts};
use crate::link::Link;
use crate::sockets::Published;

/// A new flow beyond this many displaces the one that was quiet longest.
const MAX_FLOWS: usize = 128;
/// The most datagrams that one socket delivers before the others have their turn.
const BATCH: usize = 16;

/// Who sent a flow's first datagram.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// The flow has a socket of its own.
    Guest,
    /// The socket is a published one, which other flows share.
    Host,
}

struct Flow {
    socket: Arc<UdpSocket>,
    peer: SocketAddr,
    origin: Origin,
    used: Instant,
}

pub struct Udp {
    flows: HashMap<FlowId, Flow>,
    published: Vec<Published<Arc<UdpSocket>>>,
    ports: GatewayPorts,
}

/// A socket that hears from `peer` alone.
fn connect(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any_address: IpAddr = match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any_address, 0))?;
    socket.set_nonblocking(true)?;
    socket.connect(peer)?;
    Ok(socket)
}

impl Udp {
    pub fn new(published: Vec<Published<Arc<UdpSocket>>>) -> Self {
        Self {
            flows: HashMap::new(),
            published,
            ports: GatewayPorts::default(),
        }
    }

    fn add(&mut self, id: FlowId, socket: Arc<UdpSocket>, peer: SocketAddr, origin: Origin) {
        if self.flows.len() >= MAX_FLOWS
            && let Some((&oldest, _)) = self.flows.iter().min_by_key(|(_, flow)| flow.used)
        {
            self.flows.remove(&oldest);
        }
        let flow = Flow {
            socket,
            peer,
            origin,
            used: Instant::now(),
        };
        self.flows.insert(id, flow);
    }

    pub fn knows(&self, id: FlowId) -> bool {
        self.flows.contains_key(&id)
    }

    /// Starts a flow from the guest, unless the host has no socket for it.
    pub fn open(&mut self, id: FlowId, peer: SocketAddr) {
        if let Ok(socket) = connect(peer) {
            self.add(id, Arc::new(socket), peer, Origin::Guest);
        }
    }

    /// Passes on the guest's datagram. One that has no flow is dropped.
    pub fn send(&mut self, id: FlowId, data: &[u8]) {
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.used = Instant::now();
            _ = flow.socket.send_to(data, flow.peer);
        }
    }

    /// The published sockets, in the order of their indices.
    pub fn published(&self) -> impl Iterator<Item = &UdpSocket> {
        self.published.iter().map(|published| &*published.socket)
    }

    /// The sockets that the guest's own datagrams have opened.
    pub fn outgoing(&self) -> impl Iterator<Item = (FlowId, &UdpSocket)> {
        self.flows
            .iter()
            .filter(|(_, flow)| flow.origin == Origin::Guest)
            .map(|(id, flow)| (*id, &*flow.socket))
    }

    pub fn receive_answers(&mut self, id: FlowId, link: &mut Link, buffer: &mut [u8]) {
        let Some(flow) = self.flows.get_mut(&id) else {
            return;
        };
        for _ in 0..BATCH {
            let Ok(size) = flow.socket.recv(buffer) else {
                return;
            };
            flow.used = Instant::now();
            link.send_udp(id.remote, id.guest(), &buffer[..size]);
        }
    }

    fn flow_of(&self, socket: &Arc<UdpSocket>, peer: SocketAddr) -> Option<FlowId> {
        let mut flows = self.flows.iter();
        let (id, _) =
            flows.find(|(_, flow)| flow.peer == peer && Arc::ptr_eq(&flow.socket, socket))?;
        Some(*id)
    }

    /// Each client appears to the guest as a port of the gateway.
    pub fn receive_published(&mut self, index: usize, link: &mut Link, buffer: &mut [u8]) {
        let Published { socket, guest_port } = self.published[index].clone();
        for _ in 0..BATCH {
            let Ok((size, peer)) = socket.recv_from(buffer) else {
                return;
            };
            let id = match self.flow_of(&socket, peer) {
                Some(id) => id,
                None => self.ports.next_flow(guest_port, &self.flows),
            };
            // A flow that is renewed displaces no other.
            self.flows.remove(&id);
            self.add(id, socket.clone(), peer, Origin::Host);
            link.send_udp(id.remote, id.guest(), &buffer[..size]);
        }
    }
}
