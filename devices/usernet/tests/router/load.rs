//! Many flows, in a row and at once.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};
use vmm_testkit::namespace::isolated;
use vmm_testkit::{PATIENCE, full_run, skip, until};

use crate::streams::{read, write};
use crate::world::{HOST, PUBLISHED, SERVED, Version, World, accept};

/// Has a kernel drop a closed connection whose peer has not closed after a second, not a minute.
const FORGET_SOON: &str = "echo 1 >/proc/sys/net/ipv4/tcp_fin_timeout";

/// Raises the limit on descriptors, and returns whether it is high enough for the network's own
/// limits to apply.
fn has_many_descriptors() -> bool {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
    let is_enough = limit.current.is_none_or(|count| count >= 8192);
    if !is_enough {
        skip::missing("a limit of 8,192 descriptors");
    }
    is_enough
}

fn pass_number(mut from: &TcpStream, mut to: &TcpStream, number: usize) {
    from.write_all(&number.to_le_bytes()).unwrap();
    let mut received = [0; _];
    to.read_exact(&mut received).unwrap();
    assert_eq!(usize::from_le_bytes(received), number);
}

#[test]
fn more_connections_in_a_row_than_can_be_open_at_once() {
    isolated(|| {
        let world = World::with_ours(&[]);
        let outside = world.far.listen(Version::V4.peer(), 0);
        let inside = world.guest.listen(Version::V4.any(), SERVED);
        let published = SocketAddr::new(HOST[0].parse().unwrap(), PUBLISHED);
        for (clients, address, listener) in [
            (&world.guest, outside.local_addr().unwrap(), &outside),
            (&world.far, published, &inside),
        ] {
            clients.enter(|| {
                for number in 0..4500 {
                    let client = TcpStream::connect(address).unwrap();
                    let server = accept(listener);
                    pass_number(&client, &server, number);
                    // The two take turns at closing first.
                    let mut ends = [client, server];
                    ends.rotate_left(number % 2);
                    let [first, mut second] = ends;
                    drop(first);
                    assert_eq!(second.read(&mut [0]).unwrap(), 0);
                }
            });
        }
    });
}

#[test]
fn thousands_of_flows_at_once() {
    isolated(|| {
        if !has_many_descriptors() {
            return;
        }
        let world = World::with_ours(&[]);
        let listener = world.far.listen(Version::V6.peer(), 0);
        let address = listener.local_addr().unwrap();
        let connect = |_| (TcpStream::connect(address).unwrap(), accept(&listener));
        let connections: Vec<_> = world.guest.enter(|| (0..2000).map(connect).collect());
        for (number, (guest, peer)) in connections.iter().enumerate() {
            pass_number(guest, peer, number);
        }
        let (guest, peer) = connections.last().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| write(guest, 1 << 20));
            assert!(read(peer, 1 << 20, false).is_intact);
        });

        let server = world.far.bind(Version::V4.peer(), 0);
        let ask = |_| {
            let client = UdpSocket::bind("0.0.0.0:0").unwrap();
            client.send_to(b"?", server.local_addr().unwrap()).unwrap();
            (client, server.recv_from(&mut [0]).unwrap().1)
        };
        let questions: Vec<_> = world.guest.enter(|| (0..1000).map(ask).collect());
        for (client, asker) in questions {
            server.send_to(b"!", asker).unwrap();
            client.set_read_timeout(Some(PATIENCE)).unwrap();
            client.recv(&mut [0]).unwrap();
        }
    });
}

#[test]
fn a_port_is_used_again_while_its_last_connection_lingers() {
    isolated(|| {
        let world = World::with_ours(&[]);
        let listener = world.far.listen(Version::V4.peer(), 0);
        world.guest.run(FORGET_SOON);
        let mut lingering = Vec::new();
        for number in 0..2 {
            let socket = world
                .guest
                .enter(|| Socket::new(Domain::IPV4, Type::STREAM, None));
            let socket = socket.unwrap();
            let own = SocketAddr::new(Version::V4.any(), 5000);
            until("the guest has forgotten the last connection", || {
                socket.bind(&own.into()).is_ok()
            });
            let address = listener.local_addr().unwrap().into();
            socket.connect_timeout(&address, PATIENCE).unwrap();
            let mut peer = accept(&listener);
            pass_number(&socket.into(), &peer, number);
            assert_eq!(peer.read(&mut [0]).unwrap(), 0);
            lingering.push(peer);
        }
    });
}

#[test]
fn a_connection_that_the_guest_has_forgotten_is_let_go() {
    if !full_run() {
        return skip::left_to_full_run("it waits for half a minute");
    }
    let descriptors = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    isolated(|| {
        let world = World::with_ours(&[]);
        world.guest.run(FORGET_SOON);
        let (guest, _peer) = world.connection(Version::V4);
        drop(guest);
        let before = descriptors();
        until("the host's socket is closed", || descriptors() < before);
    });
}
