//! The network as the guest sees it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The guest's address.
pub const GUEST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
/// The router. As a destination, it stands for the host's loopback address.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
/// The first name server, which stands for the host's first. Any others follow it.
pub const RESOLVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 3);
/// The network's mask.
pub const NETMASK: Ipv4Addr = Ipv4Addr::new(255, 255, 255, 0);
/// The IPv6 network, which is a unique local one (RFC 4193).
pub const NETWORK_V6: Ipv6Addr = Ipv6Addr::new(0xfd76, 0x6d6d, 0, 0, 0, 0, 0, 0);
/// The length of its prefix.
pub const PREFIX_V6: u8 = 64;
/// The address that follows from [`GUEST_MAC`] (RFC 4291, appendix A), so that a guest which is
/// given it and also configures itself has only one. The guest may use any other of the network.
pub const GUEST_V6: Ipv6Addr = Ipv6Addr::new(0xfd76, 0x6d6d, 0, 0, 0x400, 0xaff, 0xfe00, 0x20f);
/// The router. As a destination, it stands for the host's `::1`.
pub const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0xfd76, 0x6d6d, 0, 0, 0, 0, 0, 2);
/// What the router advertises itself from.
pub const GATEWAY_LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);
/// The Ethernet address to give the guest.
pub const GUEST_MAC: [u8; 6] = [0x06, 0, 10, 0, 2, 15];
/// The MTU to give the guest. No frame meets a real link, and large ones cost the guest far less.
///
/// Several must fit in a TCP window that is not scaled, as under SYN cookies, or Linux may never
/// reopen it.
pub const MTU: u16 = 16_384;

/// Whether `address` has the first `prefix` bits of `network`, and its version of IP.
pub fn contains(network: IpAddr, prefix: u8, address: IpAddr) -> bool {
    let common_bits = match (network, address) {
        (IpAddr::V4(network), IpAddr::V4(address)) => {
            (network.to_bits() ^ address.to_bits()).leading_zeros()
        }
        (IpAddr::V6(network), IpAddr::V6(address)) => {
            (network.to_bits() ^ address.to_bits()).leading_zeros()
        }
        _ => return false,
    };
    common_bits >= prefix.into()
}

/// The router's address in the version of IP that `other` has.
pub fn gateway_for(other: IpAddr) -> IpAddr {
    match other {
        IpAddr::V4(_) => GATEWAY.into(),
        IpAddr::V6(_) => GATEWAY_V6.into(),
    }
}

/// Whether packets from `address` are routed.
pub fn is_guests(address: IpAddr) -> bool {
    let is_in_v6_network = contains(NETWORK_V6.into(), PREFIX_V6, address);
    address == GUEST || (is_in_v6_network && address != GATEWAY_V6)
}

/// Whether `address` names one host.
pub fn is_unicast(address: IpAddr) -> bool {
    !(address.is_multicast() || address.is_unspecified() || address == Ipv4Addr::BROADCAST)
}
