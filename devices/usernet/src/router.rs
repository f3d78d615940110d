//! Sorts the guest's frames: what the router answers itself, and what it passes on.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::net::UnixDatagram;

use smoltcp::wire::{
    self, DHCP_SERVER_PORT, EthernetFrame, EthernetProtocol, IpProtocol, TcpPacket, UdpPacket,
};

use crate::addresses::{GATEWAY, GATEWAY_LINK_LOCAL, is_guests, is_unicast};
use crate::datagram::{Datagram, Datagrams, Kind};
use crate::dhcp;
use crate::flow::FlowId;
use crate::icmp::{self, Problem};
use crate::ip::Packet;
use crate::link::Link;
use crate::neighbours::{self, Arp};
use crate::policy::Policy;
use crate::reassembly::Reassembly;
use crate::sockets::Sockets;
use crate::tcp::Tcp;

pub struct Router {
    pub link: Link,
    pub tcp: Tcp,
    pub datagrams: Datagrams,
    /// How often the guest has answered [`neighbours::call_guest`].
    pub answered_calls: u64,
    policy: Policy,
    reassembly: Reassembly,
}

fn flow_id(packet: &Packet, guest_port: u16, remote_port: u16) -> FlowId {
    FlowId {
        guest: SocketAddr::new(packet.header.source, guest_port),
        remote: SocketAddr::new(packet.header.destination, remote_port),
    }
}

impl Router {
    /// `guest` leads to the network device.
    pub fn new(sockets: Sockets, guest: UnixDatagram) -> io::Result<Self> {
        guest.set_nonblocking(true)?;
        let mut link = Link::new(guest);
        Ok(Self {
            tcp: Tcp::new(sockets.tcp, &mut link)?,
            datagrams: Datagrams::new(sockets.udp)?,
            link,
            answered_calls: 0,
            policy: sockets.policy,
            reassembly: Reassembly::default(),
        })
    }

    /// Whether [`serve_host`](Self::serve_host) has something to do at once.
    pub fn has_work(&self) -> bool {
        let waiting = self.tcp.agenda.waiting() + self.datagrams.agenda.waiting();
        waiting > 0 && self.link.has_room()
    }

    /// Gives each of the host's sockets that has news one turn.
    pub fn serve_host(&mut self, buffer: &mut [u8]) {
        // Datagrams go first, since they are lost if they wait for long.
        self.datagrams.serve(&self.policy, &mut self.link, buffer);
        self.tcp.serve(&mut self.link);
    }

    pub fn take_frame(&mut self, frame: &[u8]) -> wire::Result<()> {
        let frame = EthernetFrame::new_checked(frame)?;
        self.link.peer = frame.src_addr();
        match frame.ethertype() {
            EthernetProtocol::Arp => {
                if neighbours::take_arp(&mut self.link, frame.payload())? == Arp::GuestsAnswer {
                    self.answered_calls += 1;
                }
                Ok(())
            }
            EthernetProtocol::Ipv4 | EthernetProtocol::Ipv6 => {
                self.take_fragment_or_packet(Packet::parse(frame.payload())?)
            }
            _ => Ok(()),
        }
    }

    fn take_fragment_or_packet(&mut self, packet: Packet) -> wire::Result<()> {
        let Some(fragment) = packet.fragment else {
            return self.take_packet(packet);
        };
        match self.reassembly.add(&packet, fragment) {
            Some(payload) => self.take_packet(Packet::whole(packet.header, &payload)),
            None => Ok(()),
        }
    }

    fn take_packet(&mut self, packet: Packet) -> wire::Result<()> {
        if let Some(echo) = icmp::echo_request(&packet) {
            self.take_ping(packet, echo.identifier.get());
            return Ok(());
        }
        match packet.header.protocol {
            IpProtocol::Tcp => self.take_segment(packet),
            IpProtocol::Udp => self.take_datagram(packet),
            IpProtocol::Icmpv6 if packet.header.source.is_ipv6() => {
                neighbours::take_discovery(&mut self.link, &packet)
            }
            _ => Ok(()),
        }
    }

    /// Whether a packet may pass the router. The guest hears of one whose hop limit runs out.
    fn admit(&mut self, packet: Packet) -> bool {
        let header = packet.header;
        if !is_guests(header.source) {
            return false;
        }
        let is_routed =
            is_unicast(header.destination) && !self.policy.is_routers(header.destination);
        if is_routed && header.marks.hop_limit <= 1 {
            icmp::report(&mut self.link, Problem::HopLimitExceeded, packet);
            return false;
        }
        true
    }

    fn take_ping(&mut self, packet: Packet, identifier: u16) {
        let destination = packet.header.destination;
        if self.policy.is_routers(destination) || destination == GATEWAY_LINK_LOCAL {
            return icmp::answer_echo(&mut self.link, &packet);
        }
        self.forward(&Datagram {
            kind: Kind::Echo,
            id: flow_id(&packet, identifier, 0),
            data: packet.payload,
            packet,
        });
    }

    fn take_datagram(&mut self, packet: Packet) -> wire::Result<()> {
        let datagram = UdpPacket::new_checked(packet.payload)?;
        let destination = packet.header.destination;
        // A client of DHCP has no address yet.
        let is_for_us = destination == GATEWAY || destination == Ipv4Addr::BROADCAST;
        if is_for_us && datagram.dst_port() == DHCP_SERVER_PORT {
            return dhcp::answer(&mut self.link, &self.policy.resolver, datagram.payload());
        }
        self.forward(&Datagram {
            kind: Kind::Udp,
            id: flow_id(&packet, datagram.src_port(), datagram.dst_port()),
            data: datagram.payload(),
            packet,
        });
        Ok(())
    }

    fn forward(&mut self, datagram: &Datagram) {
        if self.admit(datagram.packet) {
            self.datagrams.send(datagram, &self.policy, &mut self.link);
        }
    }

    fn take_segment(&mut self, packet: Packet) -> wire::Result<()> {
        let segment = TcpPacket::new_checked(packet.payload)?;
        let id = flow_id(&packet, segment.src_port(), segment.dst_port());
        if is_unicast(packet.header.destination) && self.admit(packet) {
            self.tcp.receive(id, packet, &self.policy, &mut self.link);
        }
        Ok(())
    }
}
