//! The Ethernet link to the guest. Above it there is only IP.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame, EthernetProtocol, IpVersion,
};

use crate::addresses::{GUEST_MAC, MTU};
use crate::ip::{FRAGMENT_UNIT, Fragment, Header, Packet};

pub const VIRTIO_HEADER_LEN: usize = 12;
const HEADERS_LEN: usize = VIRTIO_HEADER_LEN + ETHERNET_HEADER_LEN;
pub const OWN_MAC: EthernetAddress = EthernetAddress([0x06, 0, 10, 0, 2, 2]);
/// The flag of virtio's header that spares the guest a check of the checksums.
const DATA_VALID: u8 = 2;
/// While this many frames wait for the guest, the host's sockets wait too.
const BUSY: usize = 32;
/// Answers to the guest's own frames cannot wait, and are dropped beyond this many.
const FULL: usize = 256;

pub struct Link {
    pub socket: UnixDatagram,
    /// The sender of the last frame.
    pub peer: EthernetAddress,
    queued: VecDeque<Vec<u8>>,
    /// The identification of the last packet that was sent in fragments.
    identification: u32,
    is_unplugged: bool,
}

impl Link {
    pub fn new(socket: UnixDatagram) -> Self {
        Self {
            socket,
            peer: EthernetAddress(GUEST_MAC),
            queued: VecDeque::new(),
            identification: 0,
            is_unplugged: false,
        }
    }

    pub fn has_room(&self) -> bool {
        self.queued.len() < BUSY
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Drops all frames from now on, for a guest that will take no more.
    pub fn unplug(&mut self) {
        self.queued.clear();
        self.is_unplugged = true;
    }

    pub fn is_unplugged(&self) -> bool {
        self.is_unplugged
    }

    pub fn flush(&mut self) {
        while let Some(frame) = self.queued.front() {
            let outcome = self.socket.send(frame);
            // After any other failure, the frame is lost.
            if outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return;
            }
            self.queued.pop_front();
        }
    }

    /// Sends a frame, which has room for its headers at its start.
    fn send_frame(&mut self, protocol: EthernetProtocol, mut bytes: Vec<u8>) {
        bytes[0] = DATA_VALID;
        let mut frame = EthernetFrame::new_unchecked(&mut bytes[VIRTIO_HEADER_LEN..]);
        frame.set_dst_addr(self.peer);
        frame.set_src_addr(OWN_MAC);
        frame.set_ethertype(protocol);
        if self.queued.len() < FULL && !self.is_unplugged {
            self.queued.push_back(bytes);
            self.flush();
        }
    }

    pub fn send_arp(&mut self, packet: &[u8]) {
        let bytes = [&[0; HEADERS_LEN], packet].concat();
        self.send_frame(EthernetProtocol::Arp, bytes);
    }

    /// Sends an IP packet of `size` bytes, which `fill` writes.
    pub fn send_filled<R>(&mut self, size: usize, fill: impl FnOnce(&mut [u8]) -> R) -> R {
        let mut bytes = vec![0; HEADERS_LEN + size];
        let result = fill(&mut bytes[HEADERS_LEN..]);
        self.send_ip_frame(bytes);
        result
    }

    fn send_ip_frame(&mut self, bytes: Vec<u8>) {
        let protocol = match IpVersion::of_packet(&bytes[HEADERS_LEN..]) {
            Ok(IpVersion::Ipv6) => EthernetProtocol::Ipv6,
            _ => EthernetProtocol::Ipv4,
        };
        self.send_frame(protocol, bytes);
    }

    /// Sends an IP packet, in fragments if it exceeds the MTU.
    pub fn send_ip(&mut self, header: Header, payload: &[u8]) {
        let mtu = usize::from(MTU);
        if header.size() + payload.len() <= mtu {
            return self.send_packet(Packet::whole(header, payload));
        }
        // A datagram of IPv6 can be too long for the IPv4 address that stands for its sender.
        if header.destination.is_ipv4() && header.size() + payload.len() > u16::MAX.into() {
            return;
        }
        self.identification = self.identification.wrapping_add(1);
        let step = (mtu - header.size_in_fragment()) / FRAGMENT_UNIT * FRAGMENT_UNIT;
        for (index, part) in payload.chunks(step).enumerate() {
            let offset = index * step;
            let fragment = Fragment {
                identification: self.identification,
                offset,
                is_last: offset + part.len() == payload.len(),
            };
            self.send_packet(Packet {
                header,
                fragment: Some(fragment),
                payload: part,
            });
        }
    }

    fn send_packet(&mut self, packet: Packet) {
        let mut bytes = vec![0; HEADERS_LEN];
        packet.emit(&mut bytes);
        self.send_ip_frame(bytes);
    }
}
