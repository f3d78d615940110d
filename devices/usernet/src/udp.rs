//! UDP's datagrams as the guest gets them.

use std::net::SocketAddr;

use smoltcp::wire::IpProtocol;
use zerocopy::network_endian::U16;
use zerocopy::{Immutable, IntoBytes};

use crate::ip::{Header, length_field};

/// RFC 768.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct UdpHeader {
    source_port: U16,
    destination_port: U16,
    length: U16,
    checksum: U16,
}

/// The header and the payload of an IP packet that carries `data`.
pub fn datagram(from: SocketAddr, to: SocketAddr, data: &[u8]) -> (Header, Vec<u8>) {
    let header = Header::new(from.ip(), to.ip(), IpProtocol::Udp);
    let mut udp = UdpHeader {
        source_port: from.port().into(),
        destination_port: to.port().into(),
        length: length_field(size_of::<UdpHeader>() + data.len()).into(),
        checksum: U16::ZERO,
    };
    let mut payload = [udp.as_bytes(), data].concat();
    udp.checksum = header.checksum(&payload).into();
    payload[..size_of::<UdpHeader>()].copy_from_slice(udp.as_bytes());
    (header, payload)
}
