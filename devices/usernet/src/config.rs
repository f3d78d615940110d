//! What the user asks of the network.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The network's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// Destinations that are open though they are the host's or private.
    pub allow: Vec<Allow>,
    /// The host's ports that lead to the guest.
    pub publish: Vec<Publish>,
    /// The name server to use, in place of the first in the host's `/etc/resolv.conf`.
    pub resolver: Option<SocketAddr>,
}

/// A range of addresses, at one port or at all. It is written `ADDRESS[/PREFIX][:PORT]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allow {
    pub(crate) network: Ipv4Addr,
    pub(crate) prefix: u8,
    pub(crate) port: Option<u16>,
}

fn port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|&port| port != 0)
}

impl FromStr for Allow {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (range, port) = text
                .split_once(':')
                .map_or(Some((text, None)), |(range, number)| {
                    Some((range, Some(port(number)?)))
                })?;
            let (network, prefix) = range.split_once('/').unwrap_or((range, "32"));
            Some(Self {
                network: network.parse().ok()?,
                prefix: prefix.parse().ok().filter(|&prefix| prefix <= 32)?,
                port,
            })
        };
        parse().ok_or("write an IPv4 address or range with an optional port, such as 127.0.0.1:8080 or 192.168.0.0/16")
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Protocol {
    Tcp,
    Udp,
}

/// A port of the host that leads to one of the guest. It is written `[ADDRESS:]HOST_PORT:GUEST_PORT[/udp]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publish {
    /// Where the host listens. Without an address, that is on its loopback.
    pub host: SocketAddr,
    /// The guest's port.
    pub guest_port: u16,
    /// The protocol of both.
    pub protocol: Protocol,
}

impl FromStr for Publish {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (ports, protocol) = match text.split_once('/') {
                None => (text, Protocol::Tcp),
                Some((ports, "tcp")) => (ports, Protocol::Tcp),
                Some((ports, "udp")) => (ports, Protocol::Udp),
                Some(_) => return None,
            };
            let (host, guest) = ports.rsplit_once(':')?;
            let on_loopback = || {
                Some(SocketAddr::new(
                    IpAddr::V4(Ipv4Addr::LOCALHOST),
                    port(host)?,
                ))
            };
            let host = host
                .parse()
                .ok()
                .filter(|host: &SocketAddr| host.port() != 0)
                .or_else(on_loopback)?;
            Some(Self {
                host,
                guest_port: port(guest)?,
                protocol,
            })
        };
        parse().ok_or("write the host's port, then the guest's, such as 8080:80, 0.0.0.0:8080:80 or 5353:53/udp")
    }
}
