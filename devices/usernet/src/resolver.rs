//! The host's `resolv.conf`, and the guest's that follows from it.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use crate::addresses::RESOLVER;
use crate::config::Config;

pub const DNS_PORT: u16 = 53;

const HOSTS_FILE: &str = "/etc/resolv.conf";
const MAX_FILE_SIZE: u64 = 1 << 20;
/// The C libraries use three, and some other resolvers more.
const MAX_SERVERS: usize = 8;
/// The most that the guest is told beside the servers.
const MAX_SETTINGS_SIZE: usize = 4 << 10;

/// How names are resolved. Each of the host's servers has an address in the guest's network, since
/// its own may be closed or mean something else there.
#[derive(Clone, Debug, Default)]
pub struct Resolver {
    servers: Vec<SocketAddr>,
    /// The lines that the guest gets as they are.
    settings: String,
    search: Vec<String>,
}

/// Reads `ADDRESS[%INTERFACE]`.
fn parse_server(text: &str) -> Option<SocketAddr> {
    let (address, interface) = text.split_once('%').unwrap_or((text, ""));
    let address = match address.parse::<IpAddr>().ok()?.to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V6(address) if address.is_unicast_link_local() => {
            let by_name = || nix::net::if_::if_nametoindex(interface).ok();
            let scope = interface.parse().ok().or_else(by_name)?;
            return Some(SocketAddrV6::new(address, DNS_PORT, 0, scope).into());
        }
        address => address,
    };
    Some(SocketAddr::new(address, DNS_PORT))
}

impl Resolver {
    /// The host's, as it is now, but for a server that `config` names.
    pub fn of_host(config: &Config) -> Self {
        let mut bytes = Vec::new();
        // Without the file, the defaults apply.
        if let Ok(file) = File::open(HOSTS_FILE) {
            _ = file.take(MAX_FILE_SIZE).read_to_end(&mut bytes);
        }
        let mut resolver = Self::parse(&String::from_utf8_lossy(&bytes));
        if let Some(server) = config.resolver {
            resolver.servers = vec![server];
        }
        resolver
    }

    /// Reads a file as `resolv.conf(5)` describes it.
    pub fn parse(text: &str) -> Self {
        let mut resolver = Self::default();
        for line in text.lines() {
            let line = line.split(['#', ';', '\0']).next().unwrap_or_default();
            let Some((keyword, values)) = line.split_once([' ', '\t']) else {
                continue;
            };
            let values: Vec<&str> = values.split_whitespace().collect();
            if !values.is_empty() {
                resolver.take_line(keyword, &values);
            }
        }
        if resolver.servers.is_empty() {
            resolver.servers = vec![(Ipv4Addr::LOCALHOST, DNS_PORT).into()];
        }
        resolver.servers.truncate(MAX_SERVERS);
        resolver
    }

    fn take_line(&mut self, keyword: &str, values: &[&str]) {
        match keyword {
            "nameserver" => return self.servers.extend(parse_server(values[0])),
            // Of these two, the last counts.
            "domain" => self.search = vec![values[0].into()],
            "search" => self.search = values.iter().map(|&name| name.into()).collect(),
            "options" | "sortlist" => {}
            _ => return,
        }
        let line = format!("{keyword} {}\n", values.join(" "));
        if self.settings.len() + line.len() <= MAX_SETTINGS_SIZE {
            self.settings += &line;
        }
    }

    /// The servers' addresses in the guest's network.
    pub(crate) fn aliases(&self) -> impl Iterator<Item = Ipv4Addr> {
        let addresses = (RESOLVER.to_bits()..).map(Ipv4Addr::from_bits);
        addresses.take(self.servers.len())
    }

    /// The server that an address of the guest's network stands for.
    pub(crate) fn behind(&self, address: IpAddr) -> Option<SocketAddr> {
        let index = self.aliases().position(|alias| address == alias)?;
        Some(self.servers[index])
    }

    /// The domains in which a short name is looked for.
    pub(crate) fn search(&self) -> &[String] {
        &self.search
    }

    /// The text of the guest's `resolv.conf`.
    pub fn guest_file(&self) -> String {
        let servers = self.aliases().map(|alias| format!("nameserver {alias}\n"));
        servers.collect::<String>() + &self.settings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(text: &str) -> Vec<String> {
        let servers = Resolver::parse(text).servers;
        servers.iter().map(SocketAddr::to_string).collect()
    }

    #[test]
    fn the_guest_gets_every_server_and_setting() {
        let host = "# nameserver 192.0.2.9\nnameserver 127.0.0.53\ndomain old.test\n\
            nameserver\t2001:db8::1 # the second\nnameserver nonsense\nnameserver fe80::1%lo\n\
            search  a.test\tb.test ; c.test\r\noptions ndots:2 edns0\noptions rotate\nsearch \n";
        assert_eq!(
            servers(host),
            ["127.0.0.53:53", "[2001:db8::1]:53", "[fe80::1%1]:53"]
        );
        let resolver = Resolver::parse(host);
        assert_eq!(resolver.search(), ["a.test", "b.test"]);
        assert_eq!(
            resolver.guest_file(),
            "nameserver 10.0.2.3\nnameserver 10.0.2.4\nnameserver 10.0.2.5\ndomain old.test\n\
             search a.test b.test\noptions ndots:2 edns0\noptions rotate\n"
        );
    }

    #[test]
    fn without_a_server_the_hosts_own_is_meant() {
        assert_eq!(servers("search a.test"), ["127.0.0.1:53"]);
        assert_eq!(servers("nameserver 0.0.0.0"), ["127.0.0.1:53"]);
    }

    #[test]
    fn a_huge_file_gives_a_small_one() {
        let host = "nameserver 192.0.2.1\noptions rotate\n".repeat(10_000);
        let guest = Resolver::parse(&host).guest_file();
        assert_eq!(guest.matches("nameserver").count(), MAX_SERVERS);
        assert!(guest.len() < 2 * MAX_SETTINGS_SIZE);
    }
}
