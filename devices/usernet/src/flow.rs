//! What names a TCP connection or an exchange of datagrams, and how a published port gets one.

use std::net::{IpAddr, SocketAddr};

use crate::addresses::{GATEWAY, GUEST, NETMASK, is_unicast};

/// The start of the dynamic ports (RFC 6335).
const FIRST_DYNAMIC_PORT: u16 = 49_152;

/// A flow as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub guest: SocketAddr,
    pub remote: SocketAddr,
}

/// A socket of the host that leads to a port of the guest.
pub struct Published<S> {
    pub socket: S,
    pub guest_port: u16,
}

/// Says where the clients of published ports appear to come from.
#[derive(Clone, Copy, Default)]
pub struct Clients {
    last_port: u16,
}

/// Whether the guest would send its answer to `address` through the router.
fn is_beyond_router(address: IpAddr) -> bool {
    let IpAddr::V4(v4) = address else {
        return false;
    };
    is_unicast(address) && !v4.is_loopback() && v4 & NETMASK != GUEST & NETMASK
}

impl Clients {
    /// A client keeps its address if that means the same to the guest, and its port too unless
    /// another flow has it. Others come from the gateway. There is no flow if all ports are taken.
    pub fn flow(
        &mut self,
        client: SocketAddr,
        guest_port: u16,
        is_taken: impl Fn(FlowId) -> bool,
    ) -> Option<FlowId> {
        let mut id = FlowId {
            guest: (GUEST, guest_port).into(),
            remote: (client.ip().to_canonical(), client.port()).into(),
        };
        if !is_beyond_router(id.remote.ip()) {
            id.remote.set_ip(GATEWAY.into());
        } else if !is_taken(id) {
            return Some(id);
        }
        for _ in FIRST_DYNAMIC_PORT..=u16::MAX {
            self.last_port = self.last_port.wrapping_add(1).max(FIRST_DYNAMIC_PORT);
            id.remote.set_port(self.last_port);
            if !is_taken(id) {
                return Some(id);
            }
        }
        None
    }
}
