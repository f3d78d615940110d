//! What names a TCP connection or an exchange of datagrams.

use std::collections::HashMap;
use std::net::SocketAddrV4;

use crate::addresses::{GATEWAY, GUEST};

/// The start of the dynamic ports (RFC 6335).
const FIRST_DYNAMIC_PORT: u16 = 49_152;

/// A flow as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub guest_port: u16,
    pub remote: SocketAddrV4,
}

impl FlowId {
    pub fn guest(self) -> SocketAddrV4 {
        SocketAddrV4::new(GUEST, self.guest_port)
    }
}

/// Gives out the gateway's ports, which the clients of a published port appear to come from.
#[derive(Default)]
pub struct GatewayPorts {
    last: u16,
}

impl GatewayPorts {
    /// A flow that is not among `flows`, of which there are far fewer than ports.
    pub fn next_flow<T>(&mut self, guest_port: u16, flows: &HashMap<FlowId, T>) -> FlowId {
        loop {
            self.last = self.last.wrapping_add(1).max(FIRST_DYNAMIC_PORT);
            let id = FlowId {
                guest_port,
                remote: SocketAddrV4::new(GATEWAY, self.last),
            };
            if !flows.contains_key(&id) {
                return id;
            }
        }
    }
}
