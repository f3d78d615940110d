//! What the peers get when the network ends.

use std::io::ErrorKind;
use std::thread;
use std::time::Instant;

use vmm_testkit::namespace::isolated;
use vmm_testkit::{PATIENCE, full_run, skip};
use vmm_usernet::Guest;

use crate::streams::{End, Reading, read, write};
use crate::world::{Version, World, await_acknowledgment};

const SMALL_BUFFERS: &str = "echo 4096 16384 16384 | tee /proc/sys/net/ipv4/tcp_?mem";

fn whole(size: usize, end: End) -> Reading {
    Reading {
        size,
        is_intact: true,
        end,
    }
}

#[test]
fn a_closed_connection_is_delivered_to_a_slow_peer() {
    const SIZE: usize = 10 << 20;
    isolated(|| {
        let world = World::with_ours(&[]);
        let drain = world.network.as_ref().unwrap().drain();
        let (guest, peer) = world.connection(Version::V4);
        let reader = thread::spawn(move || read(&peer, usize::MAX, true));
        write(&guest, SIZE);
        drop(guest);
        drain.request(Guest::Running);
        assert!(drain.wait(Some(Instant::now() + PATIENCE)));
        assert_eq!(reader.join().unwrap(), whole(SIZE, End::Clean));
    });
}

#[test]
fn a_datagram_that_waits_for_the_routers_address_is_delivered() {
    isolated(|| {
        let world = World::with_ours(&[]);
        let drain = world.network.as_ref().unwrap().drain();
        let peer = world.far.bind(Version::V4.peer(), 0);
        let guest = world.guest.bind(Version::V4.any(), 0);
        guest.send_to(b"last", peer.local_addr().unwrap()).unwrap();
        drain.request(Guest::Running);
        assert!(drain.wait(Some(Instant::now() + PATIENCE)));
        assert_eq!(peer.recv(&mut [0; 8]).unwrap(), 4);
    });
}

#[test]
fn a_guest_that_vanishes_leaves_its_data_and_a_reset() {
    const SIZE: usize = 200_000;
    isolated(|| {
        let mut world = World::with_ours(&[]);
        // With small buffers on the way, most of the data is still in the network's own.
        world.host.run(SMALL_BUFFERS);
        world.far.run(SMALL_BUFFERS);
        let (guest, peer) = world.connection(Version::V6);
        write(&guest, SIZE);
        await_acknowledgment(&guest);
        world.network = None;
        let reset = End::Error(ErrorKind::ConnectionReset);
        assert_eq!(read(&peer, usize::MAX, false), whole(SIZE, reset));
    });
}

#[test]
fn a_peer_that_reads_nothing_does_not_hold_up_the_end_for_good() {
    isolated(|| {
        let world = World::with_ours(&[]);
        let drain = world.network.as_ref().unwrap().drain();
        world.far.run(SMALL_BUFFERS);
        let (guest, peer) = world.connection(Version::V4);
        write(&guest, 200_000);
        await_acknowledgment(&guest);
        drain.request(Guest::Gone);
        assert!(drain.wait(Some(Instant::now() + PATIENCE)));
        let reset = End::Error(ErrorKind::ConnectionReset);
        assert_eq!(read(&peer, usize::MAX, false).end, reset);
    });
}

#[test]
fn a_closed_connection_that_cannot_be_delivered_is_reset() {
    if !full_run() {
        return skip::left_to_full_run("it waits for half a minute");
    }
    isolated(|| {
        let world = World::with_ours(&[]);
        let drain = world.network.as_ref().unwrap().drain();
        world.host.run(SMALL_BUFFERS);
        world.far.run(SMALL_BUFFERS);
        let (guest, peer) = world.connection(Version::V4);
        write(&guest, 200_000);
        drop(guest);
        drain.request(Guest::Running);
        assert!(drain.wait(Some(Instant::now() + PATIENCE)));
        let reset = End::Error(ErrorKind::ConnectionReset);
        assert_eq!(read(&peer, usize::MAX, false).end, reset);
    });
}
