//! A guest that opens connections without end, or sends more than it may.

use std::io::Read;
use std::net::TcpListener;

use smoltcp::wire::TcpPacket;
use vmm_rigs::frames::{IP_START, SYN, datagram, seal, segment, synchronize};
use vmm_testkit::namespace::isolated;
use vmm_usernet::{Config, GATEWAY, UserNet};

#[test]
fn a_flood_leaves_the_network_alive_and_bounded() {
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = server.local_addr().unwrap().port();
        std::thread::spawn(move || server.incoming().for_each(drop));
        let config = Config {
            allow: vec!["127.0.0.1".parse().unwrap()],
            ..Config::default()
        };
        let (_network, link) = UserNet::open(&config)
            .and_then(|sockets| UserNet::start(sockets, &vmm_confine::Confinement::off()))
            .unwrap();
        for guest_port in 2000..4000 {
            link.send(&seal(segment(
                GATEWAY,
                [guest_port, port],
                [0, 0],
                SYN,
                &[],
            )))
            .unwrap();
            link.send(&seal(datagram(GATEWAY, [guest_port, 9], &[])))
                .unwrap();
            synchronize(&link);
        }
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().count();
        assert!(
            (128..512 + 128 + 20).contains(&descriptors),
            "{descriptors} descriptors are open"
        );
    });
}

#[test]
fn data_beyond_the_first_window_harms_nothing() {
    const ACK: u8 = 0x10;
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = Config {
            allow: vec!["127.0.0.1".parse().unwrap()],
            ..Config::default()
        };
        let (_network, link) = UserNet::open(&config)
            .and_then(|sockets| UserNet::start(sockets, &vmm_confine::Confinement::off()))
            .unwrap();
        for (guest_port, offset) in (2000..).zip([65_000, 262_000, 300_000, 524_000]) {
            let ports = [guest_port, server.local_addr().unwrap().port()];
            link.send(&seal(segment(GATEWAY, ports, [0, 0], SYN, &[])))
                .unwrap();
            let (mut peer, _) = server.accept().unwrap();
            let answer = (0..1000)
                .flat_map(|_| synchronize(&link))
                .find_map(|frame| {
                    let answer = TcpPacket::new_checked(&frame[IP_START + 20..]).unwrap();
                    (answer.syn() && answer.dst_port() == guest_port)
                        .then(|| answer.seq_number() + 1)
                });
            let acknowledged = answer.unwrap().0.cast_unsigned();
            link.send(&seal(segment(
                GATEWAY,
                ports,
                [offset, acknowledged],
                ACK,
                &[0; 1000],
            )))
            .unwrap();
            link.send(&seal(segment(
                GATEWAY,
                ports,
                [1, acknowledged],
                ACK,
                b"hello",
            )))
            .unwrap();
            let mut received = [0; 5];
            peer.read_exact(&mut received).unwrap();
            assert_eq!(&received, b"hello");
        }
    });
}
