//! ICMP's echoes and errors, for both versions of IP (RFC 792 and RFC 4443).

use std::io;
use std::net::IpAddr;

use smoltcp::wire::{IPV4_MIN_MTU, IPV6_MIN_MTU, IpProtocol};
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::addresses::{gateway_for, is_unicast};
use crate::ip::{Header, Packet};
use crate::link::Link;

/// The start of every message.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MessageHeader {
    pub kind: u8,
    pub code: u8,
    pub checksum: U16,
    /// Its meaning depends on the kind.
    pub parameter: U32,
}

/// The start of an echo request or reply.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EchoHeader {
    kind: u8,
    code: u8,
    checksum: U16,
    pub identifier: U16,
    sequence_number: U16,
}

/// The numbers in which the two versions differ. An error is a type and a code.
struct Numbers {
    protocol: IpProtocol,
    echo_request: u8,
    echo_reply: u8,
    no_route: (u8, u8),
    host_unreachable: (u8, u8),
    port_unreachable: (u8, u8),
    prohibited: (u8, u8),
    hop_limit_exceeded: (u8, u8),
    /// The most that a packet with an error takes.
    largest_error: usize,
}

const V4: Numbers = Numbers {
    protocol: IpProtocol::Icmp,
    echo_request: 8,
    echo_reply: 0,
    no_route: (3, 0),
    host_unreachable: (3, 1),
    port_unreachable: (3, 3),
    prohibited: (3, 13),
    hop_limit_exceeded: (11, 0),
    largest_error: IPV4_MIN_MTU,
};

const V6: Numbers = Numbers {
    protocol: IpProtocol::Icmpv6,
    echo_request: 128,
    echo_reply: 129,
    no_route: (1, 0),
    host_unreachable: (1, 3),
    port_unreachable: (1, 4),
    prohibited: (1, 1),
    hop_limit_exceeded: (3, 0),
    largest_error: IPV6_MIN_MTU,
};

fn numbers_for(address: IpAddr) -> &'static Numbers {
    if address.is_ipv4() { &V4 } else { &V6 }
}

/// The ICMP that goes with an address.
pub fn protocol_for(address: IpAddr) -> IpProtocol {
    numbers_for(address).protocol
}

/// Why a packet has not arrived.
#[derive(Clone, Copy)]
pub enum Problem {
    NoRoute,
    HostUnreachable,
    PortUnreachable,
    Prohibited,
    HopLimitExceeded,
    /// What another node has said, in the guest's version of ICMP.
    Relayed(MessageHeader),
}

impl Problem {
    /// What a router would report in place of an error of the host's socket.
    pub fn of(error: &io::Error) -> Option<Self> {
        match error.raw_os_error()? {
            // The last two come from a host that has no IPv6.
            libc::ENETUNREACH | libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT => Some(Self::NoRoute),
            libc::EHOSTUNREACH | libc::EHOSTDOWN | libc::ENONET => Some(Self::HostUnreachable),
            libc::ECONNREFUSED => Some(Self::PortUnreachable),
            libc::EACCES | libc::EPERM => Some(Self::Prohibited),
            _ => None,
        }
    }

    fn header(self, numbers: &Numbers) -> MessageHeader {
        let (kind, code) = match self {
            Self::NoRoute => numbers.no_route,
            Self::HostUnreachable => numbers.host_unreachable,
            Self::PortUnreachable => numbers.port_unreachable,
            Self::Prohibited => numbers.prohibited,
            Self::HopLimitExceeded => numbers.hop_limit_exceeded,
            Self::Relayed(header) => return header,
        };
        MessageHeader {
            kind,
            code,
            ..MessageHeader::default()
        }
    }
}

/// Sets the checksum of a message that is to go under `header`.
pub fn seal(header: &Header, message: &mut [u8]) {
    const CHECKSUM: usize = std::mem::offset_of!(MessageHeader, checksum);
    message[CHECKSUM..][..2].fill(0);
    let checksum = header.checksum(message);
    message[CHECKSUM..][..2].copy_from_slice(&checksum.to_be_bytes());
}

/// Tells the guest, as the router, what became of its packet.
pub fn report(link: &mut Link, problem: Problem, packet: Packet) {
    report_from(link, gateway_for(packet.header.source), problem, packet);
}

/// Tells the guest, as `reporter`, what became of its packet.
pub fn report_from(link: &mut Link, reporter: IpAddr, problem: Problem, packet: Packet) {
    // RFC 1122, 3.2.2.
    if !is_unicast(packet.header.destination) {
        return;
    }
    let guest = packet.header.source;
    let numbers = numbers_for(guest);
    let header = Header::new(reporter, guest, numbers.protocol);
    let mut message = problem.header(numbers).as_bytes().to_vec();
    packet.emit(&mut message);
    message.truncate(numbers.largest_error - header.size());
    seal(&header, &mut message);
    link.send_ip(header, &message);
}

/// The header of a packet's message, if that is an echo request.
pub fn echo_request(packet: &Packet) -> Option<EchoHeader> {
    let numbers = numbers_for(packet.header.source);
    let (echo, _) = EchoHeader::read_from_prefix(packet.payload).ok()?;
    let is_request =
        packet.header.protocol == numbers.protocol && echo.kind == numbers.echo_request;
    is_request.then_some(echo)
}

/// An echo request or reply with another identifier, to go under `header`.
pub fn with_identifier(header: &Header, message: &[u8], identifier: u16) -> Option<Vec<u8>> {
    let (mut echo, data) = EchoHeader::read_from_prefix(message).ok()?;
    echo.identifier = identifier.into();
    let mut message = [echo.as_bytes(), data].concat();
    seal(header, &mut message);
    Some(message)
}

/// Answers a packet that holds an [`echo_request`].
pub fn answer_echo(link: &mut Link, request: &Packet) {
    let guest = request.header.source;
    let numbers = numbers_for(guest);
    let header = Header::new(request.header.destination, guest, numbers.protocol);
    let mut message = request.payload.to_vec();
    message[std::mem::offset_of!(EchoHeader, kind)] = numbers.echo_reply;
    seal(&header, &mut message);
    link.send_ip(header, &message);
}
