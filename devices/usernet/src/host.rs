//! Questions to the host's kernel.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;

use crate::icmp::Problem;

/// Connecting a UDP socket sends nothing, so any port would do.
const DISCARD_PORT: u16 = 9;

/// Whether traffic to `address` would end on the host. A failure to find out counts as a yes.
pub fn has_address(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => has_v4(address),
        IpAddr::V6(address) => match has_v6(address) {
            Ok(answer) => answer,
            Err(error) => Problem::of(&error).is_none(),
        },
    }
}

/// The host can send only from its own addresses, even where `ip_nonlocal_bind` lets it bind to
/// others.
fn has_v4(address: Ipv4Addr) -> bool {
    let bound = UdpSocket::bind((address, 0));
    let connected = bound.and_then(|socket| socket.connect((address, DISCARD_PORT)));
    let Err(error) = connected else {
        return true;
    };
    !matches!(
        error.kind(),
        ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable | ErrorKind::InvalidInput
    )
}

/// With IPv6 it can send from any. But it talks to an address of its own from that address (RFC
/// 6724, 5), and a range that is routed to the host itself has the loopback's MTU, which no other
/// interface reaches.
fn has_v6(address: Ipv6Addr) -> io::Result<bool> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    socket.connect((address, DISCARD_PORT))?;
    let is_own_source = socket.local_addr()?.ip() == address;
    let is_on_loopback = rustix::net::sockopt::ipv6_mtu(&socket)? > u16::MAX.into();
    Ok(is_own_source || is_on_loopback)
}

/// How much of what was written to `stream` its peer has yet to acknowledge.
#[allow(unsafe_code, reason = "no library wraps this ioctl")]
pub fn unacknowledged(stream: &TcpStream) -> usize {
    let mut count: libc::c_int = 0;
    // SAFETY: the call writes one `int`, which `count` is. If it fails, it writes nothing.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    count.try_into().unwrap_or(0)
}

/// How many descriptors the process may have open.
pub fn descriptor_limit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let limit = limit.current.and_then(|limit| limit.try_into().ok());
    limit.unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use vmm_testkit::namespace::isolated;
    use vmm_testkit::{output, shell, until};

    fn has(address: &str) -> bool {
        super::has_address(address.parse().unwrap())
    }

    #[test]
    fn every_address_of_the_host_counts_as_its_own() {
        isolated(|| {
            output(&mut shell(
                "ip link add near type veth peer name far; ip link set near up; ip link set far up
                ip addr add 203.0.113.7/24 dev near; ip addr add 203.0.113.8/24 dev near
                ip addr add 2001:db8::7/64 dev near nodad
                ip addr add 2001:db8::8/64 dev near nodad preferred_lft 0
                ip route add local 198.51.100.0/24 dev lo
                ip route add local 2001:db8:1::/64 dev lo",
            ));
            until("the addresses are in use", || has("2001:db8::8"));
            // Primary and secondary addresses, the broadcast address, and those of whole ranges.
            let own = "203.0.113.7 203.0.113.8 203.0.113.255 198.51.100.1 2001:db8::7 2001:db8::8 \
                2001:db8:1::1";
            // Neighbours, and addresses without a route.
            let others = "203.0.113.9 192.0.2.1 2001:db8::9 2001:db8:2::1";
            for setting in ["0", "1"] {
                for version in ["ipv4", "ipv6"] {
                    let path = format!("/proc/sys/net/{version}/ip_nonlocal_bind");
                    std::fs::write(path, setting).unwrap();
                }
                for address in own.split(' ') {
                    assert!(has(address), "{address}, ip_nonlocal_bind {setting}");
                }
                for address in others.split(' ') {
                    assert!(!has(address), "{address}, ip_nonlocal_bind {setting}");
                }
            }
        });
    }
}
