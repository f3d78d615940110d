//! Where the network departs from the reference on purpose.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};

use vmm_testkit::namespace::isolated;
use vmm_usernet::{GATEWAY, GATEWAY_V6};

use crate::datagrams::{echo_request, ping_socket};
use crate::world::{Version, World};

/// The port that is allowed. The next one is not.
const OPEN: u16 = 7000;

/// Gives the peers private addresses too.
fn add_private_network(world: &World) {
    let add = |last: u8, device: &str| {
        format!(
            "ip addr add 192.168.0.{last}/24 dev {device}
            ip addr add fd00::{last}/64 dev {device} nodad"
        )
    };
    world.host.run(&add(1, "out"));
    world.far.run(&add(2, "in"));
}

#[test]
fn the_host_and_private_addresses_are_closed_but_for_what_is_allowed() {
    let allow = ["127.0.0.1", "[::1]", "203.0.113.1", "[2001:db8::1]"]
        .into_iter()
        .chain(["192.168.0.0/24", "fd00::/64"])
        .map(|range| format!("{range}:{OPEN}"));
    let allow: Vec<String> = allow.collect();
    isolated(|| {
        let world = World::with_ours(&allow.iter().map(String::as_str).collect::<Vec<_>>());
        add_private_network(&world);
        let parse = |text: &str| text.parse::<IpAddr>().unwrap();
        for (version, place, address) in [
            (Version::V4, &world.host, GATEWAY.into()),
            (Version::V6, &world.host, GATEWAY_V6.into()),
            (Version::V4, &world.host, parse("203.0.113.1")),
            (Version::V6, &world.host, parse("2001:db8::1")),
            (Version::V4, &world.far, parse("192.168.0.2")),
            (Version::V6, &world.far, parse("fd00::2")),
        ] {
            let ports = [OPEN + 1, OPEN];
            let _listeners = ports.map(|port| place.listen(version.any(), port));
            let [closed, open] = ports.map(|port| SocketAddr::new(address, port));
            let refusal = world.guest.connect(closed).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused, "{closed}");
            world.guest.connect(open).unwrap();

            let [forbidden, allowed] = ports.map(|port| place.bind(version.any(), port));
            let guest = world.guest.bind(version.any(), 0);
            guest.send_to(b"?", closed).unwrap();
            guest.send_to(b"?", open).unwrap();
            allowed.recv(&mut [0]).unwrap();
            forbidden.set_nonblocking(true).unwrap();
            assert!(forbidden.recv(&mut [0]).is_err(), "{closed}");
        }
    });
}

#[test]
fn a_ping_reaches_the_router_and_no_closed_address() {
    isolated(|| {
        let world = World::with_ours(&[]);
        add_private_network(&world);
        for (version, closed, router) in [
            (Version::V4, ["203.0.113.1", "192.168.0.2"], GATEWAY.into()),
            (Version::V6, ["2001:db8::1", "fd00::2"], GATEWAY_V6.into()),
        ] {
            let socket = ping_socket(&world.guest, version);
            let ping = |address: IpAddr| socket.send_to(&echo_request(version), (address, 0));
            for address in closed {
                ping(address.parse().unwrap()).unwrap();
            }
            for address in [version.peer(), router] {
                ping(address).unwrap();
                assert_eq!(socket.recv_from(&mut [0; 8]).unwrap().1.ip(), address);
            }
        }
    });
}
