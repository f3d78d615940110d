//! A guest that opens connections without end, or sends more than it may.

use std::io::Read;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;

use smoltcp::wire::{IPV4_HEADER_LEN, TcpPacket};
use vmm_rigs::frames::{
    ACK, IP_START, Numbers, Ports, SYN, datagram, seal, segment, start_network, synchronize,
};
use vmm_testkit::namespace::isolated;
use vmm_usernet::{Config, GATEWAY, UserNet};

fn network_that_reaches_the_loopback() -> (UserNet, UnixDatagram) {
    let config = Config {
        allow: vec!["127.0.0.1".parse().unwrap()],
        ..Config::default()
    };
    start_network(&config).unwrap()
}

fn send(link: &UnixDatagram, frame: Vec<u8>) {
    link.send(&seal(frame)).unwrap();
}

/// Waits for the answer to the guest's SYN, and returns the number that acknowledges it.
fn await_syn(link: &UnixDatagram, ports: Ports) -> u32 {
    for _ in 0..1000 {
        for frame in synchronize(link) {
            let answer = TcpPacket::new_checked(&frame[IP_START + IPV4_HEADER_LEN..]).unwrap();
            if answer.syn() && answer.dst_port() == ports.guest {
                let next = answer.seq_number() + 1;
                return next.0.cast_unsigned();
            }
        }
    }
    panic!("the SYN has no answer");
}

#[test]
fn a_flood_leaves_the_network_alive_and_bounded() {
    const TCP_FLOWS: usize = 512;
    const UDP_FLOWS: usize = 128;
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = server.local_addr().unwrap().port();
        std::thread::spawn(move || {
            for connection in server.incoming() {
                drop(connection);
            }
        });
        let (_network, link) = network_that_reaches_the_loopback();
        for guest in 2000..4000 {
            let ports = Ports {
                guest,
                remote: port,
            };
            send(&link, segment(GATEWAY, ports, Numbers::default(), SYN, &[]));
            send(&link, datagram(GATEWAY, Ports { guest, remote: 9 }, &[]));
            synchronize(&link);
        }
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().count();
        assert!(
            (UDP_FLOWS..TCP_FLOWS + UDP_FLOWS + 20).contains(&descriptors),
            "{descriptors} descriptors are open"
        );
    });
}

#[test]
fn data_beyond_the_first_window_harms_nothing() {
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let remote = server.local_addr().unwrap().port();
        let (_network, link) = network_that_reaches_the_loopback();
        for (guest, offset) in (2000..).zip([65_000, 262_000, 300_000, 524_000]) {
            let ports = Ports { guest, remote };
            send(&link, segment(GATEWAY, ports, Numbers::default(), SYN, &[]));
            let (mut peer, _) = server.accept().unwrap();
            let acknowledgment = await_syn(&link, ports);
            let at = |sequence| Numbers {
                sequence,
                acknowledgment,
            };
            send(&link, segment(GATEWAY, ports, at(offset), ACK, &[0; 1000]));
            send(&link, segment(GATEWAY, ports, at(1), ACK, b"hello"));
            let mut received = [0; 5];
            peer.read_exact(&mut received).unwrap();
            assert_eq!(&received, b"hello");
        }
    });
}
