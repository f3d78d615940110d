//! The DHCP server, which has one address to give (RFC 2131).

use std::net::{Ipv4Addr, SocketAddr};

use smoltcp::wire::{
    DHCP_CLIENT_PORT, DHCP_SERVER_PORT, DhcpMessageType, DhcpOption, DhcpPacket, DhcpRepr, Result,
};

use crate::addresses::{GATEWAY, GUEST, NETMASK};
use crate::link::Link;
use crate::resolver::Resolver;
use crate::udp;

const LEASE_SECONDS: u32 = 24 * 60 * 60;
/// BOOTP's size, below which some clients take a message for cut short.
const SMALLEST_MESSAGE: usize = 300;
/// RFC 2132, 3.8.
const NAME_SERVERS: u8 = 6;
/// RFC 3397.
const DOMAIN_SEARCH: u8 = 119;
/// With this much, a message stays within the 576 bytes that every client takes.
const MAX_SEARCH_SIZE: usize = 220;

/// A domain's name as RFC 1035, 3.1 encodes it, if it is one.
fn encode_name(name: &str) -> Option<Vec<u8>> {
    const MAX_LABEL: u8 = 63;
    let mut bytes = Vec::new();
    for label in name.strip_suffix('.').unwrap_or(name).split('.') {
        let length = u8::try_from(label.len()).ok();
        bytes.push(length.filter(|length| (1..=MAX_LABEL).contains(length))?);
        bytes.extend(label.bytes());
    }
    bytes.push(0);
    Some(bytes)
}

/// The first search domains, as many as fit.
fn encode_search(resolver: &Resolver) -> Vec<u8> {
    let mut bytes = Vec::new();
    for name in resolver
        .search()
        .iter()
        .filter_map(|name| encode_name(name))
    {
        if bytes.len() + name.len() > MAX_SEARCH_SIZE {
            break;
        }
        bytes.extend(name);
    }
    bytes
}

pub fn answer(link: &mut Link, resolver: &Resolver, message: &[u8]) -> Result<()> {
    let packet = DhcpPacket::new_checked(message)?;
    let request = DhcpRepr::parse(&packet)?;
    let wanted = request.requested_ip.unwrap_or(request.client_ip);
    let (message_type, your_ip) = match request.message_type {
        DhcpMessageType::Discover => (DhcpMessageType::Offer, GUEST),
        DhcpMessageType::Request if wanted == GUEST => (DhcpMessageType::Ack, GUEST),
        DhcpMessageType::Request => (DhcpMessageType::Nak, Ipv4Addr::UNSPECIFIED),
        _ => return Ok(()),
    };
    let servers: Vec<u8> = resolver
        .aliases()
        .flat_map(|alias| alias.octets())
        .collect();
    let search = encode_search(resolver);
    let options: Vec<DhcpOption> = [(NAME_SERVERS, &servers), (DOMAIN_SEARCH, &search)]
        .into_iter()
        .filter(|(_, data)| !data.is_empty())
        .map(|(kind, data)| DhcpOption { kind, data })
        .collect();
    let reply = DhcpRepr {
        message_type,
        your_ip,
        server_ip: GATEWAY,
        router: Some(GATEWAY),
        subnet_mask: Some(NETMASK),
        server_identifier: Some(GATEWAY),
        lease_duration: Some(LEASE_SECONDS),
        additional_options: &options,
        dns_servers: None,
        requested_ip: None,
        parameter_request_list: None,
        max_size: None,
        ..request
    };
    let mut bytes = vec![0; reply.buffer_len().max(SMALLEST_MESSAGE)];
    reply.emit(&mut DhcpPacket::new_unchecked(&mut bytes[..]))?;
    let server = SocketAddr::from((GATEWAY, DHCP_SERVER_PORT));
    let client = SocketAddr::from((Ipv4Addr::BROADCAST, DHCP_CLIENT_PORT));
    let (header, payload) = udp::datagram(server, client, &bytes);
    link.send_ip(header, &payload);
    Ok(())
}
