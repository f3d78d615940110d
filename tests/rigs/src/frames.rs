//! A guest's Ethernet frames, each after a virtio header, and a user-mode network to send them to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use smoltcp::wire::Ipv4Packet;
use vmm_confine::Confinement;
use vmm_usernet::{Config, Error, GUEST, GUEST_MAC, GUEST_V6, UserNet};
use zerocopy::network_endian::{U16, U32};
use zerocopy::{Immutable, IntoBytes};

/// The size of the header that comes before a frame.
pub const VIRTIO_HEADER_SIZE: usize = 12;
/// Where a frame's IP or ARP packet starts, counting virtio's header.
pub const IP_START: usize = VIRTIO_HEADER_SIZE + size_of::<EthernetHeader>();

/// TCP's flag that ends a direction.
pub const FIN: u8 = 0x01;
/// TCP's flag that starts a connection.
pub const SYN: u8 = 0x02;
/// TCP's flag that resets a connection.
pub const RST: u8 = 0x04;
/// TCP's flag that says the acknowledgment number counts.
pub const ACK: u8 = 0x10;

const IPV4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const IPV6: u16 = 0x86dd;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const FRAGMENT: u8 = 44;
const ICMP_V6: u8 = 58;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct EthernetHeader {
    destination: [u8; 6],
    source: [u8; 6],
    ethertype: U16,
}

/// RFC 826.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ArpPacket {
    hardware_type: U16,
    protocol_type: U16,
    hardware_length: u8,
    protocol_length: u8,
    operation: U16,
    sender_hardware: [u8; 6],
    sender_protocol: [u8; 4],
    target_hardware: [u8; 6],
    target_protocol: [u8; 4],
}

/// RFC 791.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct IpHeader {
    version_and_length: u8,
    type_of_service: u8,
    total_length: U16,
    identification: U16,
    fragment: U16,
    time_to_live: u8,
    protocol: u8,
    checksum: U16,
    source: [u8; 4],
    destination: [u8; 4],
}

/// RFC 8200, 3.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Ipv6Header {
    version_class_and_flow: U32,
    payload_length: U16,
    next_header: u8,
    hop_limit: u8,
    source: [u8; 16],
    destination: [u8; 16],
}

/// RFC 8200, 4.5.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct FragmentHeader {
    next_header: u8,
    reserved: u8,
    offset_and_flags: U16,
    identification: U32,
}

/// RFC 768.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct UdpHeader {
    source_port: U16,
    destination_port: U16,
    length: U16,
    checksum: U16,
}

/// RFC 9293.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct TcpHeader {
    source_port: U16,
    destination_port: U16,
    sequence_number: U32,
    acknowledgment_number: U32,
    data_offset: u8,
    flags: u8,
    window: U16,
    checksum: U16,
    urgent_pointer: U16,
    options: [u8; 8],
}

/// The two ends of a flow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ports {
    /// The guest's port.
    pub guest: u16,
    /// The peer's port.
    pub remote: u16,
}

/// Where the guest is in a TCP connection.
#[derive(Clone, Copy, Default)]
pub struct Numbers {
    /// The next number that it sends.
    pub sequence: u32,
    /// The next number that it expects.
    pub acknowledgment: u32,
}

fn length_field(size: usize) -> U16 {
    u16::try_from(size).unwrap().into()
}

fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
    let header = EthernetHeader {
        destination: [0xff; 6],
        source: GUEST_MAC,
        ethertype: ethertype.into(),
    };
    [&[0; VIRTIO_HEADER_SIZE], header.as_bytes(), payload].concat()
}

/// An IPv4 packet, which [`seal`] completes. `fragment` is the field of flags and offset.
fn packet_v4(to: Ipv4Addr, protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let header = IpHeader {
        version_and_length: 0x45,
        total_length: length_field(size_of::<IpHeader>() + payload.len()),
        fragment: fragment.into(),
        time_to_live: 64,
        protocol,
        source: GUEST.octets(),
        destination: to.octets(),
        ..IpHeader::default()
    };
    frame(IPV4, &[header.as_bytes(), payload].concat())
}

/// An IPv6 packet.
pub fn packet_v6(to: Ipv6Addr, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let header = Ipv6Header {
        version_class_and_flow: (6 << 28).into(),
        payload_length: length_field(payload.len()),
        next_header,
        hop_limit: 64,
        source: GUEST_V6.octets(),
        destination: to.octets(),
    };
    frame(IPV6, &[header.as_bytes(), payload].concat())
}

fn packet(to: impl Into<IpAddr>, protocol: u8, payload: &[u8]) -> Vec<u8> {
    match to.into() {
        IpAddr::V4(to) => packet_v4(to, protocol, 0, payload),
        IpAddr::V6(to) => packet_v6(to, protocol, payload),
    }
}

/// A part of a UDP packet, at an offset in units of eight bytes.
pub fn fragment(to: IpAddr, offset: u16, has_more: bool, part: &[u8]) -> Vec<u8> {
    let more = u16::from(has_more);
    match to {
        IpAddr::V4(to) => packet_v4(to, UDP, more << 13 | offset, part),
        IpAddr::V6(to) => {
            let header = FragmentHeader {
                next_header: UDP,
                offset_and_flags: (offset << 3 | more).into(),
                ..FragmentHeader::default()
            };
            packet_v6(to, FRAGMENT, &[header.as_bytes(), part].concat())
        }
    }
}

/// An echo request without data. Only that of IPv4 has a checksum.
pub fn ping(to: IpAddr) -> Vec<u8> {
    // The type, a code of zero, the checksum, and an identifier and a sequence number of zero.
    match to {
        IpAddr::V4(_) => packet(to, ICMP, &[8, 0, 0xf7, 0xff, 0, 0, 0, 0]),
        IpAddr::V6(_) => packet(to, ICMP_V6, &[128, 0, 0, 0, 0, 0, 0, 0]),
    }
}

/// A message of neighbour discovery about `target`, without a checksum (RFC 4861, 4).
pub fn discovery(kind: u8, target: Ipv6Addr) -> Vec<u8> {
    let header = [kind, 0, 0, 0, 0, 0, 0, 0];
    packet(target, ICMP_V6, &[&header[..], &target.octets()].concat())
}

/// A UDP datagram without a checksum.
pub fn datagram(to: impl Into<IpAddr>, ports: Ports, data: &[u8]) -> Vec<u8> {
    let header = UdpHeader {
        source_port: ports.guest.into(),
        destination_port: ports.remote.into(),
        length: length_field(size_of::<UdpHeader>() + data.len()),
        checksum: U16::ZERO,
    };
    packet(to, UDP, &[header.as_bytes(), data].concat())
}

/// A TCP segment without a checksum.
pub fn segment(
    to: impl Into<IpAddr>,
    ports: Ports,
    numbers: Numbers,
    flags: u8,
    data: &[u8],
) -> Vec<u8> {
    const HEADER_WORDS: u8 = 7;
    /// An MSS of 1,460, a window scale of 7, and padding.
    const OPTIONS: [u8; 8] = [2, 4, 5, 0xb4, 3, 3, 7, 1];
    let header = TcpHeader {
        source_port: ports.guest.into(),
        destination_port: ports.remote.into(),
        sequence_number: numbers.sequence.into(),
        acknowledgment_number: numbers.acknowledgment.into(),
        data_offset: HEADER_WORDS << 4,
        flags,
        window: U16::MAX_VALUE,
        options: OPTIONS,
        ..TcpHeader::default()
    };
    packet(to, TCP, &[header.as_bytes(), data].concat())
}

/// Changes the window of a [`segment`] that has `size` bytes of data.
pub fn set_window(frame: &mut [u8], size: usize, window: u16) {
    let header = frame.len() - size - size_of::<TcpHeader>();
    let field = header + std::mem::offset_of!(TcpHeader, window);
    frame[field..][..2].copy_from_slice(&window.to_be_bytes());
}

/// Asks for the Ethernet address of `target`.
pub fn arp(target: Ipv4Addr) -> Vec<u8> {
    const ETHERNET: u16 = 1;
    const REQUEST: u16 = 1;
    let request = ArpPacket {
        hardware_type: ETHERNET.into(),
        protocol_type: IPV4.into(),
        hardware_length: 6,
        protocol_length: 4,
        operation: REQUEST.into(),
        sender_hardware: GUEST_MAC,
        sender_protocol: GUEST.octets(),
        target_hardware: [0; 6],
        target_protocol: target.octets(),
    };
    frame(ARP, request.as_bytes())
}

/// Sets the IP header's checksum, if there is such a header.
pub fn seal(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some(bytes) = frame.get_mut(IP_START..)
        && let Ok(mut packet) = Ipv4Packet::new_checked(bytes)
        && packet.version() == 4
    {
        packet.fill_checksum();
    }
    frame
}

/// Starts a network under its seccomp filter, and returns it with the guest's end of its link.
pub fn start_network(config: &Config) -> Result<(UserNet, UnixDatagram), Error> {
    UserNet::start(UserNet::open(config)?, &Confinement::built_in())
}

/// Waits until the network has served all earlier frames, and returns what it has sent.
pub fn synchronize(link: &UnixDatagram) -> Vec<Vec<u8>> {
    /// The answer to a request for this address marks the end.
    const MARKER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 99);
    const SENDER: usize = IP_START + std::mem::offset_of!(ArpPacket, sender_protocol);
    let mut buffer = [0; 1 << 15];
    let mut frames = Vec::new();
    link.set_read_timeout(Some(Duration::from_millis(100)))
        .unwrap();
    // The answer is dropped while many frames wait for the guest.
    for _ in 0..1200 {
        link.send(&arp(MARKER)).unwrap();
        while let Ok(size) = link.recv(&mut buffer) {
            let frame = &buffer[..size];
            if frame.get(SENDER..SENDER + 4) == Some(&MARKER.octets()) {
                return frames;
            }
            frames.push(frame.into());
        }
    }
    panic!("the network does not answer");
}
