//! What the network answers by itself: ARP, DHCP, and pings of the gateway.

use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, DHCP_CLIENT_PORT, DHCP_SERVER_PORT, DhcpMessageType,
    DhcpPacket, DhcpRepr, EthernetProtocol, Icmpv4Packet, Icmpv4Repr, IpProtocol, Result,
};

use crate::addresses::{GATEWAY, GUEST, NETMASK, RESOLVER};
use crate::link::{Link, OWN_MAC};

const LEASE_SECONDS: u32 = 24 * 60 * 60;
/// BOOTP's size, below which some clients take a message for cut short.
const SMALLEST_DHCP: usize = 300;

/// Every address of the network but the guest's is reached through us, as the policy allows.
pub fn answer_arp(link: &mut Link, packet: &[u8]) -> Result<()> {
    let request = ArpRepr::parse(&ArpPacket::new_checked(packet)?)?;
    let ArpRepr::EthernetIpv4 {
        operation: ArpOperation::Request,
        source_hardware_addr,
        source_protocol_addr,
        target_protocol_addr,
        ..
    } = request
    else {
        return Ok(());
    };
    if target_protocol_addr == GUEST || target_protocol_addr == source_protocol_addr {
        return Ok(());
    }
    let reply = ArpRepr::EthernetIpv4 {
        operation: ArpOperation::Reply,
        source_hardware_addr: OWN_MAC,
        source_protocol_addr: target_protocol_addr,
        target_hardware_addr: source_hardware_addr,
        target_protocol_addr: source_protocol_addr,
    };
    link.send(EthernetProtocol::Arp, reply.buffer_len(), |bytes| {
        reply.emit(&mut ArpPacket::new_unchecked(bytes));
    });
    Ok(())
}

pub fn answer_ping(link: &mut Link, packet: &[u8]) -> Result<()> {
    let checksums = ChecksumCapabilities::default();
    let request = Icmpv4Repr::parse(&Icmpv4Packet::new_checked(packet)?, &checksums)?;
    let Icmpv4Repr::EchoRequest {
        ident,
        seq_no,
        data,
    } = request
    else {
        return Ok(());
    };
    let reply = Icmpv4Repr::EchoReply {
        ident,
        seq_no,
        data,
    };
    let size = reply.buffer_len();
    link.send_ip(GATEWAY, GUEST, IpProtocol::Icmp, size, |bytes| {
        reply.emit(&mut Icmpv4Packet::new_unchecked(bytes), &checksums);
    });
    Ok(())
}

pub fn answer_dhcp(link: &mut Link, packet: &[u8]) -> Result<()> {
    let packet = DhcpPacket::new_checked(packet)?;
    let request = DhcpRepr::parse(&packet)?;
    let wanted = request.requested_ip.unwrap_or(request.client_ip);
    let message_type = match request.message_type {
        DhcpMessageType::Discover => DhcpMessageType::Offer,
        DhcpMessageType::Request if wanted == GUEST => DhcpMessageType::Ack,
        DhcpMessageType::Request => DhcpMessageType::Nak,
        _ => return Ok(()),
    };
    let reply = DhcpRepr {
        message_type,
        your_ip: if message_type == DhcpMessageType::Nak {
            Ipv4Addr::UNSPECIFIED
        } else {
            GUEST
        },
        server_ip: GATEWAY,
        router: Some(GATEWAY),
        subnet_mask: Some(NETMASK),
        server_identifier: Some(GATEWAY),
        dns_servers: Some([RESOLVER].into_iter().collect()),
        lease_duration: Some(LEASE_SECONDS),
        requested_ip: None,
        parameter_request_list: None,
        max_size: None,
        ..request
    };
    let mut bytes = vec![0; reply.buffer_len().max(SMALLEST_DHCP)];
    reply.emit(&mut DhcpPacket::new_unchecked(&mut bytes[..]))?;
    link.send_udp(
        SocketAddrV4::new(GATEWAY, DHCP_SERVER_PORT),
        SocketAddrV4::new(Ipv4Addr::BROADCAST, DHCP_CLIENT_PORT),
        &bytes,
    );
    Ok(())
}
