//! The service as a host on one network device's link.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame,
    EthernetProtocol, HardwareAddress, IpCidr, IpProtocol, Ipv4Packet, TcpPacket,
};
use vmm_machine::spec::Interceptor;

use super::Service;
use super::service::count;
use crate::http::Exchange;

/// The address that Firecracker's service has, for guests that carry a static ARP entry.
const OWN_MAC: EthernetAddress = EthernetAddress([0x06, 0x01, 0x23, 0x45, 0x67, 0x01]);
const PORT: u16 = 80;
const MTU: usize = 1500;
/// A connection beyond this many displaces the oldest.
const MAX_CONNECTIONS: usize = 32;
/// The stack sends no more while this many frames wait for the guest.
const MAX_QUEUED_FRAMES: usize = 64;
const SOCKET_BUFFER: usize = 8192;
const MAX_BODY: usize = 1024;

/// The frames between the guest and the stack, which itself sees only IP.
struct Link {
    incoming: Option<Vec<u8>>,
    outgoing: VecDeque<Vec<u8>>,
    /// The sender of the last frame. Answering there spares the stack a route and an ARP cache.
    peer: EthernetAddress,
}

impl Link {
    fn has_room(&self) -> bool {
        self.outgoing.len() < MAX_QUEUED_FRAMES
    }
}

struct Received(Vec<u8>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

struct Sender<'a> {
    link: &'a mut Link,
    protocol: EthernetProtocol,
}

impl phy::TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, size: usize, write: F) -> R {
        let mut frame = EthernetFrame::new_unchecked(vec![0; ETHERNET_HEADER_LEN + size]);
        frame.set_dst_addr(self.link.peer);
        frame.set_src_addr(OWN_MAC);
        frame.set_ethertype(self.protocol);
        let result = write(frame.payload_mut());
        self.link.outgoing.push_back(frame.into_inner());
        result
    }
}

impl phy::Device for Link {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, now: Instant) -> Option<(Received, Sender<'_>)> {
        let packet = self.incoming.take()?;
        let sender = self.transmit(now)?;
        Some((Received(packet), sender))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sender<'_>> {
        self.has_room().then_some(Sender {
            link: self,
            protocol: EthernetProtocol::Ipv4,
        })
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU;
        // A guest with checksum offload leaves its own unfinished.
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

struct Connection {
    socket: SocketHandle,
    exchange: Exchange,
}

/// The service's presence on one link.
pub struct Endpoint {
    service: Arc<Service>,
    address: Ipv4Addr,
    link: Link,
    interface: Interface,
    sockets: SocketSet<'static>,
    /// Oldest first.
    connections: Vec<Connection>,
}

impl Endpoint {
    /// An endpoint without connections, which holds no buffers until the guest calls.
    pub fn new(service: Arc<Service>) -> Self {
        let address = service.config.ipv4_address.unwrap_or(Ipv4Addr::UNSPECIFIED);
        let mut link = Link {
            incoming: None,
            outgoing: VecDeque::new(),
            peer: EthernetAddress::BROADCAST,
        };
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = getrandom::u64().unwrap_or_default();
        let mut interface = Interface::new(config, &mut link, Instant::ZERO);
        let this_host = IpCidr::new(address.into(), 32);
        interface.update_ip_addrs(|addresses| _ = addresses.push(this_host));
        Self {
            service,
            address,
            link,
            interface,
            sockets: SocketSet::new(Vec::new()),
            connections: Vec::new(),
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.service.now().into()
    }

    fn answer_arp(&mut self, packet: &[u8]) {
        let request = ArpPacket::new_checked(packet).and_then(|packet| ArpRepr::parse(&packet));
        if let Ok(ArpRepr::EthernetIpv4 {
            operation: ArpOperation::Request,
            source_hardware_addr,
            source_protocol_addr,
            ..
        }) = request
            && self.link.has_room()
        {
            let reply = ArpRepr::EthernetIpv4 {
                operation: ArpOperation::Reply,
                source_hardware_addr: OWN_MAC,
                source_protocol_addr: self.address,
                target_hardware_addr: source_hardware_addr,
                target_protocol_addr: source_protocol_addr,
            };
            let sender = Sender {
                link: &mut self.link,
                protocol: EthernetProtocol::Arp,
            };
            phy::TxToken::consume(sender, reply.buffer_len(), |bytes| {
                reply.emit(&mut ArpPacket::new_unchecked(bytes))
            });
        }
    }

    /// Makes a socket ready for the connection that is about to open.
    fn listen(&mut self) {
        if self.connections.len() == MAX_CONNECTIONS {
            self.remove(0);
        }
        let buffer = || SocketBuffer::new(vec![0; SOCKET_BUFFER]);
        let mut socket = Socket::new(buffer(), buffer());
        // A guest that routes for others must not pass the answers on.
        socket.set_hop_limit(Some(1));
        socket.set_ack_delay(None);
        socket.set_nagle_enabled(false);
        if socket.listen(PORT).is_ok() {
            let socket = self.sockets.add(socket);
            let exchange = Exchange::default();
            self.connections.push(Connection { socket, exchange });
            count(&self.service.counters.connections_created, 1);
        }
    }

    fn poll(&mut self) {
        let now = self.now();
        self.interface.poll(now, &mut self.link, &mut self.sockets);
        for Connection { socket, exchange } in &mut self.connections {
            converse(self.sockets.get_mut(*socket), exchange, &self.service);
        }
        self.interface.poll(now, &mut self.link, &mut self.sockets);
        self.remove_ended();
    }

    fn remove_ended(&mut self) {
        let mut index = 0;
        while let Some(connection) = self.connections.get(index) {
            let state = self.sockets.get::<Socket>(connection.socket).state();
            if matches!(state, State::Closed | State::Listen | State::TimeWait) {
                self.remove(index);
            } else {
                index += 1;
            }
        }
    }

    fn remove(&mut self, index: usize) {
        let connection = self.connections.remove(index);
        self.sockets.remove(connection.socket);
        count(&self.service.counters.connections_destroyed, 1);
    }
}

impl Interceptor for Endpoint {
    fn wants(&self, frame: &[u8]) -> bool {
        const IPV4_DESTINATION: usize = ETHERNET_HEADER_LEN + 16;
        const ARP_TARGET: usize = ETHERNET_HEADER_LEN + 24;
        let offset = match EthernetFrame::new_checked(frame).map(|frame| frame.ethertype()) {
            Ok(EthernetProtocol::Ipv4) => IPV4_DESTINATION,
            Ok(EthernetProtocol::Arp) => ARP_TARGET,
            _ => return false,
        };
        frame.get(offset..offset + 4) == Some(&self.address.octets())
    }

    fn receive(&mut self, frame: &[u8]) {
        let Ok(frame) = EthernetFrame::new_checked(frame) else {
            return;
        };
        count(&self.service.counters.rx_accepted, 1);
        self.link.peer = frame.src_addr();
        if frame.ethertype() == EthernetProtocol::Arp {
            return self.answer_arp(frame.payload());
        }
        let Ok(packet) = Ipv4Packet::new_checked(frame.payload()) else {
            return;
        };
        if packet.next_header() != IpProtocol::Tcp {
            return;
        }
        let Ok(segment) = TcpPacket::new_checked(packet.payload()) else {
            return;
        };
        if segment.syn() && segment.dst_port() == PORT {
            self.listen();
        }
        self.link.incoming = Some(frame.payload().into());
        self.poll();
    }

    fn transmit(&mut self) -> Option<Vec<u8>> {
        if self.link.outgoing.is_empty() && !self.connections.is_empty() {
            self.poll();
        }
        let frame = self.link.outgoing.pop_front()?;
        count(&self.service.counters.tx_frames, 1);
        count(&self.service.counters.tx_bytes, frame.len());
        Some(frame)
    }

    /// There is one while a frame is unacknowledged, which may have to be sent again.
    fn next_timeout(&mut self) -> Option<Duration> {
        self.interface
            .poll_delay(self.now(), &self.sockets)
            .map(Duration::from)
    }
}

/// Moves bytes between a socket and its HTTP exchange, as far as they go.
fn converse(socket: &mut Socket<'_>, exchange: &mut Exchange, service: &Service) {
    loop {
        exchange.advance(MAX_BODY, |message| service.answer(message, service.now()));
        if exchange.has_output() {
            let Ok(size @ 1..) = socket.send_slice(&exchange.output) else {
                return;
            };
            exchange.output.drain(..size);
        } else if !exchange.closing && socket.can_recv() {
            _ = socket.recv(|bytes| {
                exchange.receive(bytes);
                (bytes.len(), ())
            });
        } else {
            if exchange.closing || socket.state() == State::CloseWait {
                socket.close();
            }
            return;
        }
    }
}
