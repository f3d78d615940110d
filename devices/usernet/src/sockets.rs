//! The host's side of a network, which is opened before its thread starts.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use crate::config::{Config, Protocol};
use crate::error::Error;
use crate::policy::{DNS_PORT, Policy};

/// A socket of the host that leads to a port of the guest.
#[derive(Clone)]
pub struct Published<S> {
    pub socket: S,
    pub guest_port: u16,
}

/// What a network needs of the host, ready for [`UserNet::start`](crate::UserNet::start).
pub struct Sockets {
    pub(crate) tcp: Vec<Published<TcpListener>>,
    pub(crate) udp: Vec<Published<Arc<UdpSocket>>>,
    pub(crate) policy: Policy,
}

/// The address on a line of `resolv.conf`, if the line names a server.
fn name_server(line: &str) -> Option<IpAddr> {
    let mut words = line.strip_prefix("nameserver")?.split_whitespace();
    words.next()?.parse().ok()
}

fn host_resolver() -> Option<SocketAddr> {
    let text = std::fs::read_to_string("/etc/resolv.conf").ok()?;
    let address = text.lines().find_map(name_server)?;
    Some(SocketAddr::new(address, DNS_PORT))
}

impl Sockets {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        let mut tcp = Vec::new();
        let mut udp = Vec::new();
        for rule in &config.publish {
            let refused = |error| Error::Publish(rule.host, error);
            let guest_port = rule.guest_port;
            match rule.protocol {
                Protocol::Tcp => {
                    let socket = TcpListener::bind(rule.host).map_err(refused)?;
                    socket.set_nonblocking(true)?;
                    tcp.push(Published { socket, guest_port });
                }
                Protocol::Udp => {
                    let socket = Arc::new(UdpSocket::bind(rule.host).map_err(refused)?);
                    socket.set_nonblocking(true)?;
                    udp.push(Published { socket, guest_port });
                }
            }
        }
        let policy = Policy {
            allow: config.allow.clone(),
            resolver: config.resolver.or_else(host_resolver),
        };
        Ok(Self { tcp, udp, policy })
    }
}
