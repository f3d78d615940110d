//! What the user asks of the network.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

/// The network's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// Destinations that are open though they are the host's or private.
    pub allow: Vec<Allow>,
    /// The host's ports that lead to the guest.
    pub publish: Vec<Publish>,
    /// The name server to use, in place of those in the host's `/etc/resolv.conf`.
    pub resolver: Option<SocketAddr>,
}

/// A range of addresses, at one port or at all. It is written `ADDRESS[/PREFIX][:PORT]`. An IPv6
/// address that a port follows directly stands in brackets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allow {
    /// An address in the range.
    pub network: IpAddr,
    /// How many leading bits the range's addresses have in common.
    pub prefix: u8,
    /// The port, unless all are meant.
    pub port: Option<u16>,
}

/// A text is not an [`Allow`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "write an IPv4 address or range, or one of IPv6, with an optional port, such as \
     127.0.0.1:8080, 192.168.0.0/16, [::1]:8080 or fd00::/8"
)]
pub struct ParseAllowError;

/// The prefix of the range that is `address` alone.
pub fn full_prefix(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => 32,
        IpAddr::V6(_) => 128,
    }
}

fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|&port| port != 0)
}

/// Reads an address, which may be in brackets if it is of IPv6.
fn parse_address(text: &str) -> Option<IpAddr> {
    match text.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse().ok().map(IpAddr::V6),
        None => text.parse().ok(),
    }
}

/// Reads `ADDRESS[/PREFIX]`.
fn parse_range(text: &str) -> Option<Allow> {
    let (network, prefix) = match text.split_once('/') {
        Some((network, prefix)) => (network, Some(prefix.parse().ok()?)),
        None => (text, None),
    };
    let network = parse_address(network)?;
    let prefix = prefix.unwrap_or(full_prefix(network));
    (prefix <= full_prefix(network)).then_some(Allow {
        network,
        prefix,
        port: None,
    })
}

impl FromStr for Allow {
    type Err = ParseAllowError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(rule) = parse_range(text) {
            return Ok(rule);
        }
        let (range, port) = text.rsplit_once(':').ok_or(ParseAllowError)?;
        let mut rule = parse_range(range).ok_or(ParseAllowError)?;
        rule.port = Some(parse_port(port).ok_or(ParseAllowError)?);
        Ok(rule)
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Protocol {
    Tcp,
    Udp,
}

/// A port of the host that leads to one of the guest. It is written
/// `[ADDRESS:]HOST_PORT:GUEST_PORT[/udp]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Publish {
    /// Where the host listens. Without an address, that is on its loopback.
    pub host: SocketAddr,
    /// The guest's port.
    pub guest_port: u16,
    /// The protocol of both.
    pub protocol: Protocol,
}

/// A text is not a [`Publish`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("write the host's port, then the guest's, such as 8080:80, 0.0.0.0:8080:80 or 5353:53/udp")]
pub struct ParsePublishError;

/// Reads `[ADDRESS:]PORT`.
fn parse_host(text: &str) -> Option<SocketAddr> {
    match text.parse::<SocketAddr>() {
        Ok(address) if address.port() != 0 => Some(address),
        _ => Some(SocketAddr::new(
            IpAddr::V4(Ipv4Addr::LOCALHOST),
            parse_port(text)?,
        )),
    }
}

impl FromStr for Publish {
    type Err = ParsePublishError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (ports, protocol) = match text.split_once('/') {
            None => (text, Protocol::Tcp),
            Some((ports, "tcp")) => (ports, Protocol::Tcp),
            Some((ports, "udp")) => (ports, Protocol::Udp),
            Some(_) => return Err(ParsePublishError),
        };
        let (host, guest) = ports.rsplit_once(':').ok_or(ParsePublishError)?;
        Ok(Self {
            host: parse_host(host).ok_or(ParsePublishError)?,
            guest_port: parse_port(guest).ok_or(ParsePublishError)?,
            protocol,
        })
    }
}
