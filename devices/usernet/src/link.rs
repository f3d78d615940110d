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

use crate::{GUEST_MAC, MTU};

pub const VIRTIO_HEADER_LEN: usize = 12;
pub const OWN_MAC: EthernetAddress = EthernetAddress([0x06, 0, 10, 0, 2, 2]);
/// The flag of virtio's header that spares the guest a check of the checksums.
const DATA_VALID: u8 = 2;
/// While this many frames wait for the guest, TCP sends no more and other frames are dropped.
const MAX_QUEUED: usize = 32;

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
        let socket = &self.socket;
        while self
            .queued
            .pop_front_if(|frame| {
                !socket
                    .send(frame)
                    .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            })
            .is_some()
        {}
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
        [src_addr, dst_addr]: [Ipv4Addr; 2],
        next_header: IpProtocol,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if IPV4_HEADER_LEN + payload_len <= MTU.into() {
            self.send(
                EthernetProtocol::Ipv4,
                IPV4_HEADER_LEN + payload_len,
                |bytes| {
                    let mut packet = Ipv4Packet::new_unchecked(bytes);
                    Ipv4Repr {
                        src_addr,
                        dst_addr,
                        next_header,
                        payload_len,
                        hop_limit: 64,
                    }
                    .emit(&mut packet, &ChecksumCapabilities::default());
                    fill(packet.payload_mut());
                },
            );
        }
    }

    pub fn send_udp(&mut self, from: SocketAddrV4, to: SocketAddrV4, data: &[u8]) {
        self.send_ip(
            [*from.ip(), *to.ip()],
            IpProtocol::Udp,
            UDP_HEADER_LEN + data.len(),
            |bytes| {
                let (source, destination) = ((*from.ip()).into(), (*to.ip()).into());
                let (header, fill) = (
                    UdpRepr {
                        src_port: from.port(),
                        dst_port: to.port(),
                    },
                    |room: &mut [u8]| room.copy_from_slice(data),
                );
                header.emit(
                    &mut UdpPacket::new_unchecked(bytes),
                    &source,
                    &destination,
                    data.len(),
                    fill,
                    &ChecksumCapabilities::default(),
                );
            },
        );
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
        Some((Packet(self.incoming.take()?), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Self> {
        self.has_room().then_some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        // The guest leaves its checksums to us, and nothing on this link corrupts a byte.
        (
            capabilities.medium,
            capabilities.max_transmission_unit,
            capabilities.checksum.tcp,
        ) = (Medium::Ip, MTU.into(), Checksum::Tx);
        capabilities
    }
}
