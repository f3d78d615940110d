//! Random UDP exchanges and pings.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use fastrand::Rng;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};
use vmm_testkit::PATIENCE;
use vmm_testkit::namespace::isolated;
use vmm_usernet::{GATEWAY, MTU};

use crate::world::{HOST, Namespace, PUBLISHED, SERVED, Version, World, bytes, compare, seeds};

/// The most that UDP or a ping can carry over IPv4.
const LARGEST: usize = 65_507;

#[derive(Clone, Copy, Debug)]
enum Exchange {
    /// The guest asks two peers from one port, and a stranger tries that port too.
    WithPeers(Version),
    /// A peer asks the published port at each of the host's addresses.
    WithGuest,
    Ping(Version),
}

#[derive(Debug)]
struct Case {
    exchange: Exchange,
    question_size: usize,
    answer_size: usize,
    hop_limit: u8,
    traffic_class: u8,
}

/// Often one at which a link on the way needs one more fragment.
fn size(random: &mut Rng) -> usize {
    let mtu = usize::from(MTU);
    let edge = random.choice([64, 1500, mtu, 2 * mtu, LARGEST]).unwrap();
    match random.u8(0..3) {
        0 => random.usize(0..=edge),
        1 => random.usize(edge - 64..=edge),
        _ => random.choice([0, 1, LARGEST]).unwrap(),
    }
}

impl Case {
    fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let version = random.choice(Version::BOTH).unwrap();
        let exchanges = [
            Exchange::WithPeers(version),
            Exchange::WithGuest,
            Exchange::Ping(version),
        ];
        Self {
            exchange: random.choice(exchanges).unwrap(),
            question_size: size(random),
            answer_size: size(random),
            hop_limit: random.u8(2..),
            traffic_class: random.u8(..),
        }
    }

    /// Has a socket send with the case's marks, and report those that it gets.
    fn mark(&self, socket: UdpSocket) -> UdpSocket {
        let hop_limit = self.hop_limit.into();
        let traffic_class = self.traffic_class.into();
        if socket.local_addr().unwrap().is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4Ttl, &hop_limit).unwrap();
            setsockopt(&socket, sockopt::Ipv4Tos, &traffic_class).unwrap();
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true).unwrap();
            setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap();
        } else {
            setsockopt(&socket, sockopt::Ipv6Ttl, &hop_limit).unwrap();
            setsockopt(&socket, sockopt::Ipv6TClass, &traffic_class).unwrap();
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true).unwrap();
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true).unwrap();
        }
        socket
    }
}

#[derive(Debug, PartialEq)]
enum Observation {
    Datagram {
        size: usize,
        is_intact: bool,
        marks: Vec<ControlMessageOwned>,
    },
    Sender(IpAddr),
    IsFromAskedPort(bool),
    AreFromOnePort(bool),
}

#[derive(Default)]
struct Log(Vec<Observation>);

impl Log {
    /// Notes the next datagram, which has `header_size` bytes before its data, and returns its
    /// sender.
    fn receive(&mut self, socket: &UdpSocket, header_size: usize) -> SocketAddr {
        let (_, sender) = socket.peek_from(&mut [0]).unwrap();
        let mut data = vec![0; 1 << 16];
        let mut control = vec![0; 256];
        let mut buffers = [IoSliceMut::new(&mut data)];
        let flags = MsgFlags::empty();
        let message =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut buffers, Some(&mut control), flags)
                .unwrap();
        let marks = message.cmsgs().unwrap().collect();
        let size = message.bytes - header_size;
        self.0.push(Observation::Datagram {
            size,
            is_intact: data[header_size..][..size] == bytes(size),
            marks,
        });
        self.0.push(Observation::Sender(sender.ip()));
        sender
    }

    fn receive_answer(&mut self, socket: &UdpSocket, asked: SocketAddr) {
        let sender = self.receive(socket, 0);
        let is_right = sender.port() == asked.port();
        self.0.push(Observation::IsFromAskedPort(is_right));
    }
}

fn ask_peers(world: &World, case: &Case, version: Version, log: &mut Log) {
    let guest = case.mark(world.guest.bind(version.any(), 0));
    let addresses = [version.peer(), version.other_peer()];
    let peers = addresses.map(|address| case.mark(world.far.bind(address, 0)));
    let stranger = world.far.bind(version.peer(), 0);
    let mut askers = Vec::new();
    for peer in peers {
        let address = peer.local_addr().unwrap();
        guest.send_to(&bytes(case.question_size), address).unwrap();
        let asker = log.receive(&peer, 0);
        stranger.send_to(b"unasked", asker).unwrap();
        peer.send_to(&bytes(case.answer_size), asker).unwrap();
        log.receive_answer(&guest, address);
        askers.push(asker);
    }
    log.0
        .push(Observation::AreFromOnePort(askers[0] == askers[1]));
}

fn ask_guest(world: &World, case: &Case, log: &mut Log) {
    let guest = case.mark(world.guest.bind(Version::V4.any(), SERVED));
    for host in HOST {
        let peer = case.mark(world.far.bind(Version::V4.peer(), 0));
        let address = SocketAddr::new(host.parse().unwrap(), PUBLISHED);
        peer.send_to(&bytes(case.question_size), address).unwrap();
        let asker = log.receive(&guest, 0);
        guest.send_to(&bytes(case.answer_size), asker).unwrap();
        log.receive_answer(&peer, address);
    }
}

/// A socket for pings, which is used as one for UDP is.
pub fn ping_socket(namespace: &Namespace, version: Version) -> UdpSocket {
    let (domain, protocol) = match version {
        Version::V4 => (Domain::IPV4, Protocol::ICMPV4),
        Version::V6 => (Domain::IPV6, Protocol::ICMPV6),
    };
    let socket = namespace.enter(|| Socket::new(domain, Type::DGRAM, Some(protocol)).unwrap());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

/// The header of an echo request, which the kernel completes.
pub fn echo_request(version: Version) -> [u8; 8] {
    let kind = if version == Version::V4 { 8 } else { 128 };
    [kind, 0, 0, 0, 0, 0, 0, 1]
}

fn ping(world: &World, case: &Case, version: Version, log: &mut Log) {
    let socket = case.mark(ping_socket(&world.guest, version));
    let header = echo_request(version);
    let request = [&header[..], &bytes(case.question_size)].concat();
    socket.send_to(&request, (version.peer(), 0)).unwrap();
    log.receive(&socket, header.len());
}

fn run(world: &World, case: &Case) -> Vec<Observation> {
    let mut log = Log::default();
    match case.exchange {
        Exchange::WithPeers(version) => ask_peers(world, case, version, &mut log),
        Exchange::WithGuest => ask_guest(world, case, &mut log),
        Exchange::Ping(version) => ping(world, case, version, &mut log),
    }
    log.0
}

#[test]
fn random_datagrams_go_as_through_the_kernels_nat() {
    isolated(|| compare(seeds(600).map(Case::new), run));
}

/// The reference publishes nothing across versions, or on the loopback.
#[test]
fn a_published_port_answers_from_the_address_that_was_asked() {
    isolated(|| {
        let world = World::with_ours(&[]);
        world.host.run("ip addr add 2001:db8::9/64 dev out nodad");
        let guest = world.guest.bind(Version::V4.any(), SERVED);
        let far_v4 = world.far.bind(Version::V4.peer(), 0);
        let far_v6 = world.far.bind(Version::V6.peer(), 0);
        let local = world.host.bind(Version::V4.any(), 0);
        for (client, asked, appears_as) in [
            (&far_v4, "203.0.113.9:8001", Version::V4.peer()),
            (&far_v4, "203.0.113.1:8001", Version::V4.peer()),
            (&far_v6, "[2001:db8::1]:8001", GATEWAY.into()),
            (&far_v6, "[2001:db8::9]:8001", GATEWAY.into()),
            (&local, "127.0.0.2:8000", GATEWAY.into()),
            (&local, "127.0.0.3:8000", GATEWAY.into()),
        ] {
            client.send_to(b"?", asked).unwrap();
            let (_, asker) = guest.recv_from(&mut [0]).unwrap();
            assert_eq!(asker.ip(), appears_as, "{asked}");
            guest.send_to(b"!", asker).unwrap();
            let (_, sender) = client.recv_from(&mut [0]).unwrap();
            assert_eq!(sender.to_string(), asked);
        }
    });
}

#[test]
fn two_addresses_for_one_server_each_answer_as_themselves() {
    isolated(|| {
        let directory = vmm_testkit::tempdir().unwrap();
        let resolver = "echo nameserver 127.0.0.1 >file; mount --bind file /etc/resolv.conf";
        vmm_testkit::run_in(&directory, resolver);
        let world = World::with_ours(&["127.0.0.1:53"]);
        let server = world.host.bind([127, 0, 0, 1].into(), 53);
        let guest = world.guest.bind(Version::V4.any(), 0);
        for asked in ["10.0.2.2:53", "10.0.2.3:53", "10.0.2.2:53"] {
            guest.send_to(b"?", asked).unwrap();
            let (_, asker) = server.recv_from(&mut [0]).unwrap();
            server.send_to(b"!", asker).unwrap();
            assert_eq!(guest.recv_from(&mut [0]).unwrap().1.to_string(), asked);
        }
    });
}
