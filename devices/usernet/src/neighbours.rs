//! How the guest finds the router: ARP, and IPv6's neighbour discovery (RFC 4861).

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, IPV6_LINK_LOCAL_ALL_NODES, Icmpv6Message, Icmpv6Packet,
    IpProtocol, NdiscNeighborFlags, NdiscPrefixInfoFlags, NdiscPrefixInformation, NdiscRepr,
    NdiscRouterFlags, Result,
};

use crate::addresses::{GATEWAY, GATEWAY_LINK_LOCAL, GATEWAY_V6, GUEST, NETWORK_V6, PREFIX_V6};
use crate::icmp;
use crate::ip::{Header, Marks, Packet};
use crate::link::{Link, OWN_MAC};

/// How often the router advertises itself unasked.
pub const ADVERTISEMENT_PERIOD: Duration = Duration::from_secs(600);
/// The longest that RFC 4861 allows.
const ROUTER_LIFETIME: Duration = Duration::from_secs(9000);
const FOREVER: Duration = Duration::from_secs(u32::MAX as u64);
/// It proves that a message has passed no router.
const DISCOVERY_HOP_LIMIT: u8 = 255;

/// What an ARP packet was.
#[derive(PartialEq)]
pub enum Arp {
    /// The answer to [`call_guest`].
    GuestsAnswer,
    Other,
}

fn send_arp(link: &mut Link, message: &ArpRepr) {
    let mut packet = ArpPacket::new_unchecked(vec![0; message.buffer_len()]);
    message.emit(&mut packet);
    link.send_arp(&packet.into_inner());
}

/// Every address of the network but the guest's is reached through us, as the policy allows.
pub fn take_arp(link: &mut Link, packet: &[u8]) -> Result<Arp> {
    let ArpRepr::EthernetIpv4 {
        operation,
        source_hardware_addr,
        source_protocol_addr,
        target_protocol_addr,
        ..
    } = ArpRepr::parse(&ArpPacket::new_checked(packet)?)?
    else {
        return Ok(Arp::Other);
    };
    if operation == ArpOperation::Reply && source_protocol_addr == GUEST {
        return Ok(Arp::GuestsAnswer);
    }
    let is_about_guest =
        target_protocol_addr == GUEST || target_protocol_addr == source_protocol_addr;
    if operation == ArpOperation::Request && !is_about_guest {
        let reply = ArpRepr::EthernetIpv4 {
            operation: ArpOperation::Reply,
            source_hardware_addr: OWN_MAC,
            source_protocol_addr: target_protocol_addr,
            target_hardware_addr: source_hardware_addr,
            target_protocol_addr: source_protocol_addr,
        };
        send_arp(link, &reply);
    }
    Ok(Arp::Other)
}

/// Asks for the guest's Ethernet address. Its answer comes after all that it has sent so far.
pub fn call_guest(link: &mut Link) {
    let request = ArpRepr::EthernetIpv4 {
        operation: ArpOperation::Request,
        source_hardware_addr: OWN_MAC,
        source_protocol_addr: GATEWAY,
        target_hardware_addr: link.peer,
        target_protocol_addr: GUEST,
    };
    send_arp(link, &request);
}

fn send_discovery(link: &mut Link, from: Ipv6Addr, to: IpAddr, message: &NdiscRepr) {
    let mut header = Header::new(from.into(), to, IpProtocol::Icmpv6);
    header.marks.hop_limit = DISCOVERY_HOP_LIMIT;
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut Icmpv6Packet::new_unchecked(&mut bytes[..]));
    icmp::seal(&header, &mut bytes);
    link.send_ip(header, &bytes);
}

/// Tells the guest of the router, and of the network in which it may pick addresses.
pub fn advertise(link: &mut Link) {
    let prefix = NdiscPrefixInformation {
        prefix: NETWORK_V6,
        prefix_len: PREFIX_V6,
        flags: NdiscPrefixInfoFlags::ON_LINK | NdiscPrefixInfoFlags::ADDRCONF,
        valid_lifetime: FOREVER.into(),
        preferred_lifetime: FOREVER.into(),
    };
    let advertisement = NdiscRepr::RouterAdvert {
        hop_limit: Marks::default().hop_limit,
        flags: NdiscRouterFlags::empty(),
        router_lifetime: ROUTER_LIFETIME.into(),
        // The guest keeps its own values of these.
        reachable_time: Duration::ZERO.into(),
        retrans_time: Duration::ZERO.into(),
        mtu: None,
        lladdr: Some(OWN_MAC.into()),
        prefix_info: Some(prefix),
    };
    let everyone = IPV6_LINK_LOCAL_ALL_NODES.into();
    send_discovery(link, GATEWAY_LINK_LOCAL, everyone, &advertisement);
}

/// Answers an ICMPv6 message, if it is a solicitation for the router.
pub fn take_discovery(link: &mut Link, packet: &Packet) -> Result<()> {
    let message = Icmpv6Packet::new_checked(packet.payload)?;
    match message.msg_type() {
        Icmpv6Message::RouterSolicit => advertise(link),
        Icmpv6Message::NeighborSolicit => {
            answer_solicitation(link, packet.header.source, message.target_addr());
        }
        _ => {}
    }
    Ok(())
}

fn answer_solicitation(link: &mut Link, asker: IpAddr, target: Ipv6Addr) {
    if target != GATEWAY_V6 && target != GATEWAY_LINK_LOCAL {
        return;
    }
    let mut flags = NdiscNeighborFlags::ROUTER | NdiscNeighborFlags::OVERRIDE;
    // One that has no address yet is about to take ours (7.2.4).
    let to = if asker.is_unspecified() {
        IPV6_LINK_LOCAL_ALL_NODES.into()
    } else {
        flags |= NdiscNeighborFlags::SOLICITED;
        asker
    };
    let advertisement = NdiscRepr::NeighborAdvert {
        flags,
        target_addr: target,
        lladdr: Some(OWN_MAC.into()),
    };
    send_discovery(link, target, to, &advertisement);
}
