//! Where the guest may connect.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use crate::addresses::{GATEWAY, RESOLVER};
use crate::config::{Allow, SINGLE_ADDRESS};

pub const DNS_PORT: u16 = 53;

/// The special-purpose ranges of RFC 6890 that lead to the host or its neighbours, or to no single
/// host.
const CLOSED: [([u8; 4], u8); 11] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([224, 0, 0, 0], 4),
    ([240, 0, 0, 0], 4),
];

fn contains(network: Ipv4Addr, prefix: u8, address: Ipv4Addr) -> bool {
    let differing_bits = network.to_bits() ^ address.to_bits();
    differing_bits.leading_zeros() >= prefix.into()
}

fn is_special_purpose(address: Ipv4Addr) -> bool {
    CLOSED
        .iter()
        .any(|&(network, prefix)| contains(network.into(), prefix, address))
}

impl Allow {
    /// Whether the rule opens `destination`, which stands for `address` on the host's side.
    fn opens(&self, destination: SocketAddrV4, address: Ipv4Addr) -> bool {
        let covers_address = contains(self.network, self.prefix, address);
        // A range such as 10.0.0.0/8 covers the gateway by chance, and must not open the host's
        // loopback.
        let names_destination = self.prefix == SINGLE_ADDRESS && self.network == *destination.ip();
        let covers_port = self.port.is_none_or(|port| port == destination.port());
        (covers_address || names_destination) && covers_port
    }
}

/// The rule for the guest's outgoing traffic.
pub struct Policy {
    /// The exceptions.
    pub allow: Vec<Allow>,
    /// The host's name server.
    pub resolver: Option<SocketAddr>,
}

impl Policy {
    /// Where traffic for `destination` goes, unless it is refused. `is_own` says whether an address
    /// is the host's.
    pub fn route(
        &self,
        destination: SocketAddrV4,
        is_own: impl FnOnce(Ipv4Addr) -> bool,
    ) -> Option<SocketAddr> {
        let port = destination.port();
        let address = match *destination.ip() {
            RESOLVER if port == DNS_PORT => return self.resolver,
            RESOLVER => return None,
            GATEWAY => Ipv4Addr::LOCALHOST,
            address => address,
        };
        let is_allowed = self
            .allow
            .iter()
            .any(|rule| rule.opens(destination, address));
        if !is_allowed && (is_special_purpose(address) || is_own(address)) {
            return None;
        }
        Some(SocketAddr::from((address, port)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Publish;

    /// The host's own public address is 203.0.113.7, and its name server is 192.168.1.1.
    fn route(allow: &[&str], destination: &str) -> Option<String> {
        let allow = allow.iter().map(|rule| rule.parse().unwrap()).collect();
        let policy = Policy {
            allow,
            resolver: "192.168.1.1:53".parse().ok(),
        };
        let is_own = |address| address == Ipv4Addr::new(203, 0, 113, 7);
        policy
            .route(destination.parse().unwrap(), is_own)
            .map(|target| target.to_string())
    }

    #[test]
    fn only_public_addresses_are_open_by_default() {
        let closed = "0.0.0.0 10.0.2.2 10.0.2.3 10.255.255.255 100.64.0.0 100.127.255.255 \
            127.0.0.1 127.255.0.1 169.254.0.1 172.16.0.0 172.31.255.255 192.168.1.1 203.0.113.7 \
            224.0.0.1 255.255.255.255";
        for address in closed.split(' ') {
            assert_eq!(route(&[], &format!("{address}:80")), None, "{address}");
        }
        let open = "9.255.255.255 11.0.0.0 100.128.0.0 172.15.255.255 172.32.0.0 203.0.113.8";
        for address in open.split(' ') {
            let destination = format!("{address}:80");
            assert_eq!(route(&[], &destination), Some(destination));
        }
        assert_eq!(route(&[], "10.0.2.3:53").as_deref(), Some("192.168.1.1:53"));
        assert_eq!(route(&[], "192.168.1.1:53"), None);
    }

    #[test]
    fn an_exception_opens_its_range_and_port_alone() {
        for (rule, destination, target) in [
            ("127.0.0.1:80", "10.0.2.2:80", Some("127.0.0.1:80")),
            ("127.0.0.1:80", "10.0.2.2:81", None),
            ("10.0.2.2", "10.0.2.2:81", Some("127.0.0.1:81")),
            ("10.0.0.0/8", "10.1.2.3:1", Some("10.1.2.3:1")),
            ("10.0.0.0/8", "10.0.2.2:1", None),
            ("192.168.0.0/24", "192.168.1.1:80", None),
            ("203.0.113.7", "203.0.113.7:22", Some("203.0.113.7:22")),
            ("0.0.0.0/0:443", "172.16.0.1:443", Some("172.16.0.1:443")),
        ] {
            assert_eq!(
                route(&[rule], destination).as_deref(),
                target,
                "{rule} {destination}"
            );
        }
    }

    #[test]
    fn malformed_rules_are_refused() {
        for rule in [
            "",
            "example.com",
            "10.0.0.0/33",
            "10.0.0.1:0",
            "10.0.0.1:65536",
            "::1",
            "10.0.0/8",
        ] {
            assert!(rule.parse::<Allow>().is_err(), "{rule}");
        }
        for rule in ["80", "0:80", "80:0", "80:80/sctp", "host:80:80"] {
            assert!(rule.parse::<Publish>().is_err(), "{rule}");
        }
        let hosts = ["8080:80", "[::]:1:2/udp"]
            .map(|rule| rule.parse::<Publish>().unwrap().host.to_string());
        assert_eq!(hosts, ["127.0.0.1:8080", "[::]:1"]);
    }
}
