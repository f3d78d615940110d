//! Two requests of `rtnetlink(7)`, for IPv6.

use core::net::Ipv6Addr;

use super::{Fd, O_CLOEXEC, SOCK_DGRAM, at};

const AF_INET6: u8 = 10;
const AF_NETLINK: usize = 16;
const NETLINK_ROUTE: usize = 0;
const NLM_F_REQUEST: u16 = 1;
const NLM_F_CREATE: u16 = 0x400;

/// `struct ifaddrmsg`.
#[repr(C)]
pub struct AddressMessage {
    family: u8,
    prefix_length: u8,
    flags: u8,
    scope: u8,
    interface: u32,
}

/// `struct rtmsg`.
#[derive(Default)]
#[repr(C)]
pub struct RouteMessage {
    family: u8,
    destination_length: u8,
    source_length: u8,
    type_of_service: u8,
    table: u8,
    protocol: u8,
    scope: u8,
    kind: u8,
    flags: u32,
}

/// `struct nlmsghdr`, a message, and a `struct rtattr` that holds an address.
#[repr(C)]
pub struct Request<M> {
    length: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
    message: M,
    attribute_length: u16,
    attribute_kind: u16,
    address: [u8; 16],
}

impl<M> Request<M> {
    #[allow(clippy::cast_possible_truncation, reason = "the structure is small")]
    fn new(kind: u16, message: M, attribute_kind: u16, address: Ipv6Addr) -> Self {
        let attribute_length = size_of::<Self>() - core::mem::offset_of!(Self, attribute_length);
        Self {
            length: size_of::<Self>() as u32,
            kind,
            flags: NLM_F_REQUEST | NLM_F_CREATE,
            sequence: 0,
            port: 0,
            message,
            attribute_length: attribute_length as u16,
            attribute_kind,
            address: address.octets(),
        }
    }
}

impl Request<AddressMessage> {
    /// Gives an interface an address that can be used at once, without the second that the search
    /// for a duplicate takes.
    pub fn new_address(interface: u32, address: Ipv6Addr, prefix_length: u8) -> Self {
        const RTM_NEWADDR: u16 = 20;
        const IFA_LOCAL: u16 = 2;
        const IFA_F_NODAD: u8 = 2;
        const RT_SCOPE_UNIVERSE: u8 = 0;
        let message = AddressMessage {
            family: AF_INET6,
            prefix_length,
            flags: IFA_F_NODAD,
            scope: RT_SCOPE_UNIVERSE,
            interface,
        };
        Self::new(RTM_NEWADDR, message, IFA_LOCAL, address)
    }
}

impl Request<RouteMessage> {
    /// Adds the default route.
    pub fn default_via(gateway: Ipv6Addr) -> Self {
        const RTM_NEWROUTE: u16 = 24;
        const RTA_GATEWAY: u16 = 5;
        const RT_TABLE_MAIN: u8 = 254;
        const RTPROT_BOOT: u8 = 3;
        const RTN_UNICAST: u8 = 1;
        let message = RouteMessage {
            family: AF_INET6,
            table: RT_TABLE_MAIN,
            protocol: RTPROT_BOOT,
            kind: RTN_UNICAST,
            ..RouteMessage::default()
        };
        Self::new(RTM_NEWROUTE, message, RTA_GATEWAY, gateway)
    }
}

crate::calls! {
    socket() = SOCKET [AF_NETLINK, SOCK_DGRAM | O_CLOEXEC, NETLINK_ROUTE];
    add_address(socket: Fd, request: &Request<AddressMessage>)
        = WRITE [socket, at(request), size_of_val(request)];
    add_route(socket: Fd, request: &Request<RouteMessage>)
        = WRITE [socket, at(request), size_of_val(request)];
}
