//! The network as the guest sees it.

use std::net::Ipv4Addr;

/// The guest's address.
pub const GUEST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
/// The router. As a destination, it stands for the host's loopback address.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
/// The name server, which stands for the host's.
pub const RESOLVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 3);
/// The network's mask.
pub const NETMASK: Ipv4Addr = Ipv4Addr::new(255, 255, 255, 0);
/// The Ethernet address to give the guest.
pub const GUEST_MAC: [u8; 6] = [0x06, 0, 10, 0, 2, 15];
/// The MTU to give the guest. No frame meets a real link, and large ones cost the guest far less.
///
/// Several must fit in a TCP window that is not scaled, as under SYN cookies, or Linux may never
/// reopen it.
pub const MTU: u16 = 16_384;
