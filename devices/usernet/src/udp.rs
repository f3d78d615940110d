//! UDP flows, each between a port of the guest and a peer of one of the host's sockets.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use crate::GUEST;
use crate::link::Link;
use crate::stack::{FlowId, next_gateway_port};

/// A new flow beyond this many displaces the one that was quiet longest.
const MAX_FLOWS: usize = 128;
/// The most datagrams that one socket delivers before the others have their turn.
const BATCH: usize = 16;

struct Flow {
    socket: Arc<UdpSocket>,
    peer: SocketAddr,
    /// The socket is a published one, which other flows share.
    published: bool,
    used: Instant,
}

#[derive(Default)]
pub struct Udp {
    flows: HashMap<FlowId, Flow>,
    /// Each with the guest's port.
    pub published: Vec<(Arc<UdpSocket>, u16)>,
    last_port: u16,
}

/// A socket that hears from `peer` alone.
fn connect(peer: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(SocketAddr::new(
        if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        },
        0,
    ))?;
    socket.set_nonblocking(true)?;
    socket.connect(peer).map(|()| socket)
}

impl Udp {
    fn add(&mut self, id: FlowId, socket: Arc<UdpSocket>, peer: SocketAddr, published: bool) {
        let oldest = self
            .flows
            .iter()
            .min_by_key(|(_, flow)| flow.used)
            .map(|(id, _)| *id);
        if let Some(oldest) = oldest.filter(|_| self.flows.len() >= MAX_FLOWS) {
            self.flows.remove(&oldest);
        }
        self.flows.insert(
            id,
            Flow {
                socket,
                peer,
                published,
                used: Instant::now(),
            },
        );
    }

    /// Passes on the guest's datagram. `route` is asked about a new flow.
    pub fn send(&mut self, id: FlowId, data: &[u8], route: impl FnOnce() -> Option<SocketAddr>) {
        if !self.flows.contains_key(&id)
            && let Some((peer, Ok(socket))) = route().map(|peer| (peer, connect(peer)))
        {
            self.add(id, Arc::new(socket), peer, false);
        }
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.used = Instant::now();
            _ = flow.socket.send_to(data, flow.peer);
        }
    }

    /// The sockets that the guest's own datagrams have opened.
    pub fn outgoing(&self) -> impl Iterator<Item = (FlowId, &UdpSocket)> {
        self.flows
            .iter()
            .filter(|(_, flow)| !flow.published)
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
            link.send_udp(
                id.remote,
                SocketAddrV4::new(GUEST, id.guest_port),
                &buffer[..size],
            );
        }
    }

    /// Each client appears to the guest as a port of the gateway.
    pub fn receive_published(&mut self, index: usize, link: &mut Link, buffer: &mut [u8]) {
        let (socket, guest_port) = self.published[index].clone();
        for _ in 0..BATCH {
            let Ok((size, peer)) = socket.recv_from(buffer) else {
                return;
            };
            let known = self
                .flows
                .iter()
                .find(|(_, flow)| flow.peer == peer && Arc::ptr_eq(&flow.socket, &socket));
            let id = known
                .map(|(id, _)| *id)
                .unwrap_or_else(|| next_gateway_port(&mut self.last_port, guest_port, &self.flows));
            self.flows.remove(&id);
            self.add(id, socket.clone(), peer, true);
            link.send_udp(
                id.remote,
                SocketAddrV4::new(GUEST, guest_port),
                &buffer[..size],
            );
        }
    }
}
