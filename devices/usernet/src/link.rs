//! The Ethernet link to the guest. Above it there is only IP.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::unix::net::UnixDatagram;

use smoltcp::phy::{self, Checksum, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::time::Instant;
use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame, EthernetProtocol, IPV4_HEADER_LEN,
    IpProtocol, Ipv4Packet, Ipv4Repr, UDP_HEADER_LEN, UdpPacket, UdpRepr,
};

use crate::addresses::{GUEST_MAC, MTU};

pub const VIRTIO_HEADER_LEN: usize = 12;
pub const OWN_MAC: EthernetAddress = EthernetAddress([0x06, 0, 10, 0, 2, 2]);
/// The flag of virtio's header that spares the guest a check of the checksums.
const DATA_VALID: u8 = 2;
/// While this many frames wait for the guest, TCP sends no more and other frames are dropped.
const MAX_QUEUED: usize = 32;

const HOP_LIMIT: u8 = 64;

pub struct Link {
    pub socket: UnixDatagram,
    /// The sender of the last frame.
    pub peer: EthernetAddress,
    /// The packet that TCP's stack is to read next.
    pub incoming: Option<Vec<u8>>,
    queued: VecDeque<Vec<u8>>,
}

impl Link {
    pub fn new(socket: UnixDatagram) -> Self {
        Self {
            socket,
            peer: EthernetAddress(GUEST_MAC),
            incoming: None,
            queued: VecDeque::new(),
        }
    }

    pub fn has_room(&self) -> bool {
        self.queued.len() < MAX_QUEUED
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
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

    /// Sends a frame whose payload of `size` bytes `fill` writes.
    pub fn send<R>(
        &mut self,
        protocol: EthernetProtocol,
        size: usize,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> R {
        let mut bytes = vec![0; VIRTIO_HEADER_LEN + ETHERNET_HEADER_LEN + size];
        bytes[0] = DATA_VALID;
        let mut frame = EthernetFrame::new_unchecked(&mut bytes[VIRTIO_HEADER_LEN..]);
        frame.set_dst_addr(self.peer);
        frame.set_src_addr(OWN_MAC);
        frame.set_ethertype(protocol);
        let result = fill(frame.payload_mut());
        if self.has_room() {
            self.queued.push_back(bytes);
            self.flush();
        }
        result
    }

    /// Sends an IP packet, unless it would exceed the MTU.
    pub fn send_ip(
        &mut self,
        src_addr: Ipv4Addr,
        dst_addr: Ipv4Addr,
        next_header: IpProtocol,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let size = IPV4_HEADER_LEN + payload_len;
        if size > MTU.into() {
            return;
        }
        let header = Ipv4Repr {
            src_addr,
            dst_addr,
            next_header,
            payload_len,
            hop_limit: HOP_LIMIT,
        };
        self.send(EthernetProtocol::Ipv4, size, |bytes| {
            let mut packet = Ipv4Packet::new_unchecked(bytes);
            header.emit(&mut packet, &ChecksumCapabilities::default());
            fill(packet.payload_mut());
        });
    }

    pub fn send_udp(&mut self, from: SocketAddrV4, to: SocketAddrV4, data: &[u8]) {
        let header = UdpRepr {
            src_port: from.port(),
            dst_port: to.port(),
        };
        let source = *from.ip();
        let destination = *to.ip();
        let size = UDP_HEADER_LEN + data.len();
        self.send_ip(source, destination, IpProtocol::Udp, size, |bytes| {
            header.emit(
                &mut UdpPacket::new_unchecked(bytes),
                &source.into(),
                &destination.into(),
                data.len(),
                |payload| payload.copy_from_slice(data),
                &ChecksumCapabilities::default(),
            );
        });
    }
}

pub struct Packet(Vec<u8>);

impl phy::RxToken for Packet {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for &mut Link {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, size: usize, fill: F) -> R {
        self.send(EthernetProtocol::Ipv4, size, fill)
    }
}

impl phy::Device for Link {
    type RxToken<'a> = Packet;
    type TxToken<'a> = &'a mut Self;

    fn receive(&mut self, _: Instant) -> Option<(Packet, &mut Self)> {
        let packet = self.incoming.take()?;
        Some((Packet(packet), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Self> {
        self.has_room().then_some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU.into();
        // The guest leaves its checksums to us, and nothing on this link corrupts a byte.
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}
