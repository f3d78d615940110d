//! Where the guest may connect.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::addresses::{GATEWAY, GATEWAY_V6, contains};
use crate::config::{Allow, full_prefix};
use crate::resolver::{DNS_PORT, Resolver};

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

/// The only part of IPv6 that has public hosts (RFC 4291). The loopback, unique local, link-local
/// and multicast addresses are all outside it.
const GLOBAL_UNICAST: (Ipv6Addr, u8) = (Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0), 3);
/// The IETF's own part of that, with Teredo's tunnels and the range for benchmarks (RFC 6890).
const PROTOCOL_ASSIGNMENTS: (Ipv6Addr, u8) = (Ipv6Addr::new(0x2001, 0, 0, 0, 0, 0, 0, 0), 23);
/// The prefixes that an IPv4 address follows, to which a translator or a tunnel then leads: those
/// of NAT64 (RFC 6052) and of 6to4 (RFC 3056).
const LEADING_TO_V4: [(Ipv6Addr, u8); 2] = [
    (Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0), 96),
    (Ipv6Addr::new(0x2002, 0, 0, 0, 0, 0, 0, 0), 16),
];

fn is_in((network, prefix): (impl Into<IpAddr>, u8), address: IpAddr) -> bool {
    contains(network.into(), prefix, address)
}

/// The IPv4 address that `address` leads to, if it is of such a kind.
fn embedded_v4(address: IpAddr) -> Option<Ipv4Addr> {
    let IpAddr::V6(whole) = address else {
        return None;
    };
    let mut ranges = LEADING_TO_V4.into_iter();
    let (_, prefix) = ranges.find(|&range| is_in(range, address))?;
    let after_prefix = (whole.to_bits() << prefix).to_be_bytes();
    after_prefix.first_chunk::<4>().copied().map(Ipv4Addr::from)
}

fn is_closed(address: IpAddr, is_own: &impl Fn(IpAddr) -> bool) -> bool {
    if let Some(inner) = embedded_v4(address) {
        return is_closed(inner.into(), is_own) || is_own(address);
    }
    let is_special_purpose = match address {
        IpAddr::V4(_) => CLOSED.into_iter().any(|range| is_in(range, address)),
        IpAddr::V6(_) => !is_in(GLOBAL_UNICAST, address) || is_in(PROTOCOL_ASSIGNMENTS, address),
    };
    is_special_purpose || is_own(address)
}

impl Allow {
    /// Whether the rule opens `destination`, which stands for `address` on the host's side.
    fn opens(&self, destination: SocketAddr, address: IpAddr) -> bool {
        let covers_address = contains(self.network, self.prefix, address);
        // A range such as 10.0.0.0/8 covers the gateway by chance, and must not open the host's
        // loopback.
        let names_destination =
            self.prefix == full_prefix(self.network) && self.network == destination.ip();
        let covers_port = self.port.is_none_or(|port| port == destination.port());
        (covers_address || names_destination) && covers_port
    }
}

/// The rule for the guest's outgoing traffic.
pub struct Policy {
    /// The exceptions.
    pub allow: Vec<Allow>,
    /// The host's name servers.
    pub resolver: Resolver,
}

impl Policy {
    /// Whether `address` is one of the router's, which stand for others.
    pub fn is_routers(&self, address: IpAddr) -> bool {
        address == GATEWAY || address == GATEWAY_V6 || self.resolver.behind(address).is_some()
    }

    /// Where traffic for `destination` goes, unless it is refused. A ping has the port zero.
    /// `is_own` says whether an address is the host's.
    pub fn route(
        &self,
        destination: SocketAddr,
        is_own: impl Fn(IpAddr) -> bool,
    ) -> Option<SocketAddr> {
        if let Some(server) = self.resolver.behind(destination.ip()) {
            return (destination.port() == DNS_PORT).then_some(server);
        }
        let address = match destination.ip() {
            IpAddr::V4(GATEWAY) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(GATEWAY_V6) => Ipv6Addr::LOCALHOST.into(),
            // The host would speak IPv4 to it, which no rule for IPv6 is meant to open.
            IpAddr::V6(address) if address.to_ipv4_mapped().is_some() => return None,
            address => address,
        };
        let is_allowed = self
            .allow
            .iter()
            .any(|rule| rule.opens(destination, address));
        if !is_allowed && is_closed(address, &is_own) {
            return None;
        }
        Some(SocketAddr::new(address, destination.port()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Publish;

    /// The host's own public addresses are 203.0.113.7 and 2001:db8::7.
    fn route(allow: &[&str], destination: &str) -> Option<String> {
        let allow = allow.iter().map(|rule| rule.parse().unwrap()).collect();
        let policy = Policy {
            allow,
            resolver: Resolver::parse("nameserver 192.168.1.1\nnameserver fd00::1"),
        };
        let is_own =
            |address: IpAddr| matches!(&*address.to_string(), "203.0.113.7" | "2001:db8::7");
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
        assert_eq!(route(&[], "10.0.2.4:53").as_deref(), Some("[fd00::1]:53"));
        assert_eq!(route(&[], "10.0.2.4:54"), None);
        assert_eq!(route(&[], "10.0.2.5:53"), None);
        assert_eq!(route(&[], "192.168.1.1:53"), None);
    }

    #[test]
    fn the_same_holds_for_ipv6_and_its_ways_into_ipv4() {
        let closed = ":: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:203.0.113.8 64:ff9b::10.0.0.1 \
            64:ff9b::203.0.113.7 64:ff9b:1::1 100::1 2001::1 2001:2::1 2001:db8::7 2002:7f00:1::1 \
            2002:cb00:7107::1 4000::1 fc00::1 fd00:ec2::254 fd76:6d6d::2 fe80::1 fec0::1 ff02::1";
        for address in closed.split(' ') {
            assert_eq!(route(&[], &format!("[{address}]:80")), None, "{address}");
        }
        for address in "64:ff9b::cb00:7108 2001:db8::8 2002:cb00:7108::1 3fff::1".split(' ') {
            let destination = format!("[{address}]:80");
            assert_eq!(route(&[], &destination), Some(destination));
        }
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
            ("10.0.0.1:80", "10.0.0.1:0", None),
            ("[::1]:80", "[fd76:6d6d::2]:80", Some("[::1]:80")),
            ("[::1]:80", "[fd76:6d6d::2]:81", None),
            ("::1", "10.0.2.2:80", None),
            ("0.0.0.0/0", "[fd76:6d6d::2]:80", None),
            ("fd76:6d6d::2", "[fd76:6d6d::2]:81", Some("[::1]:81")),
            ("fd00::/8", "[fd76:6d6d::2]:80", None),
            ("fd00::/8:80", "[fd01::1]:80", Some("[fd01::1]:80")),
            ("[fd00::]/8:80", "[fd01::1]:81", None),
            ("::/0", "[::ffff:127.0.0.1]:80", None),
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
            "::1/129",
            "[::1]:0",
            "[::1",
            "[10.0.0.1]",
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
