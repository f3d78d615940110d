//! What the guest hears of packets that do not arrive.

use std::io::{ErrorKind, IoSliceMut, Read};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrIn6, SockaddrStorage, recvmsg, setsockopt,
    sockopt,
};
use socket2::{SockRef, TcpKeepalive};
use vmm_testkit::namespace::isolated;

use crate::datagrams::{echo_request, ping_socket};
use crate::world::{Version, World, compare};

/// Nothing listens on it.
const CLOSED_PORT: u16 = 9;

#[derive(Debug)]
struct Probe {
    version: Version,
    is_ping: bool,
    destination: IpAddr,
    hop_limit: i32,
}

#[derive(Debug, PartialEq)]
struct Complaint {
    /// What a program sees that asks for no details.
    error: ErrorKind,
    kind: u8,
    code: u8,
    reporter: IpAddr,
    /// The end of what it quotes.
    quoted: Vec<u8>,
}

fn receive_complaint(socket: &UdpSocket) -> Complaint {
    let error = socket.recv(&mut [0]).unwrap_err().kind();
    let mut quoted = [0; 64];
    let mut buffers = [IoSliceMut::new(&mut quoted)];
    let mut control = vec![0; 256];
    let flags = MsgFlags::MSG_ERRQUEUE;
    let message =
        recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut buffers, Some(&mut control), flags)
            .unwrap();
    let (details, reporter) = match message.cmsgs().unwrap().next().unwrap() {
        ControlMessageOwned::Ipv4RecvErr(details, Some(reporter)) => {
            (details, SockaddrIn::from(reporter).ip().into())
        }
        ControlMessageOwned::Ipv6RecvErr(details, Some(reporter)) => {
            (details, SockaddrIn6::from(reporter).ip().into())
        }
        other => panic!("{other:?} is no complaint"),
    };
    let size = message.bytes;
    Complaint {
        error,
        kind: details.ee_type,
        code: details.ee_code,
        reporter,
        // A ping's identifier comes before this, and is random.
        quoted: quoted[size.min(6)..size].into(),
    }
}

fn send(world: &World, probe: &Probe) -> Complaint {
    let socket = if probe.is_ping {
        ping_socket(&world.guest, probe.version)
    } else {
        world.guest.bind(probe.version.any(), 0)
    };
    if probe.version == Version::V4 {
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true).unwrap();
        setsockopt(&socket, sockopt::Ipv4Ttl, &probe.hop_limit).unwrap();
    } else {
        setsockopt(&socket, sockopt::Ipv6RecvErr, &true).unwrap();
        setsockopt(&socket, sockopt::Ipv6Ttl, &probe.hop_limit).unwrap();
    }
    let data = [&echo_request(probe.version)[..], b"is anyone there?"].concat();
    let destination = (probe.destination, CLOSED_PORT);
    socket.send_to(&data, destination).unwrap();
    receive_complaint(&socket)
}

#[test]
fn datagrams_earn_the_same_errors_as_through_the_kernels_nat() {
    let mut probes = Vec::new();
    for version in Version::BOTH {
        let mut add = |is_ping, destination, hop_limit| {
            probes.push(Probe {
                version,
                is_ping,
                destination,
                hop_limit,
            });
        };
        add(false, version.peer(), 64);
        for is_ping in [false, true] {
            add(is_ping, version.unrouted(), 64);
            for refused in 1..=3 {
                add(is_ping, version.beyond(refused), 64);
            }
            // As traceroute does.
            for hop_limit in [1, 2] {
                add(is_ping, version.beyond(4), hop_limit);
            }
        }
    }
    isolated(|| compare(probes, send));
}

#[test]
fn connections_fail_as_through_the_kernels_nat() {
    let connect_to_all = |world: &World, version: &Version| {
        let refused = [1, 2, 3].map(|number| version.beyond(number));
        let others = [version.peer(), version.unrouted()];
        // Linux heeds an error that comes while it is still sending only a second later.
        thread::scope(|scope| {
            let attempts = refused.into_iter().chain(others).map(|address| {
                let address = SocketAddr::new(address, CLOSED_PORT);
                scope.spawn(move || (address, world.guest.connect(address).unwrap_err().kind()))
            });
            let attempts: Vec<_> = attempts.collect();
            let errors = attempts.into_iter().map(|attempt| attempt.join().unwrap());
            errors.collect::<Vec<_>>()
        })
    };
    isolated(|| compare(Version::BOTH, connect_to_all));
}

#[test]
fn an_error_about_one_peer_costs_no_datagram_to_another() {
    const ROUNDS: usize = 100;
    let count_arrivals = |world: &World, version: &Version| {
        let guest = world.guest.bind(version.any(), 0);
        let peer = world.far.bind(version.peer(), 0);
        for _ in 0..ROUNDS {
            guest.send_to(b"?", (version.peer(), CLOSED_PORT)).unwrap();
            guest.send_to(b"!", peer.local_addr().unwrap()).unwrap();
        }
        let arrivals = (0..ROUNDS).take_while(|_| peer.recv(&mut [0]).is_ok());
        arrivals.count()
    };
    isolated(|| compare(Version::BOTH, count_arrivals));
}

#[test]
fn keep_alive_finds_a_peer_that_has_forgotten_the_connection() {
    let probe = |world: &World, version: &Version| {
        let (mut guest, peer) = world.connection(*version);
        // The peer's reset is lost, as if it had restarted.
        let rule = "OUTPUT -p tcp --tcp-flags RST RST -j DROP";
        world.far.run(&format!("iptables -A {rule}"));
        let abrupt = Some(Duration::ZERO);
        SockRef::from(&peer).set_linger(abrupt).unwrap();
        drop(peer);
        world.far.run(&format!("iptables -D {rule}"));

        let probes = TcpKeepalive::new().with_time(Duration::from_secs(1));
        SockRef::from(&guest).set_tcp_keepalive(&probes).unwrap();
        guest.read(&mut [0]).unwrap_err().kind()
    };
    isolated(|| compare([Version::V4], probe));
}
