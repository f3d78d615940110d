//! A guest that opens connections without end.

mod frames;

use std::net::TcpListener;

use frames::{SYN, datagram, seal, segment, synchronize};
use vmm_testkit::namespace::isolated;
use vmm_usernet::{Config, GATEWAY, UserNet};

#[test]
fn a_flood_leaves_the_network_alive_and_bounded() {
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = server.local_addr().unwrap().port();
        std::thread::spawn(move || server.incoming().for_each(drop));
        let config = Config { allow: vec!["127.0.0.1".parse().unwrap()], ..Config::default() };
        let (_network, link) = UserNet::start(&config).unwrap();
        for guest_port in 2000..4000 {
            link.send(&seal(segment(GATEWAY, [guest_port, port], [0, 0], SYN, &[]))).unwrap();
            link.send(&seal(datagram(GATEWAY, [guest_port, 9], &[]))).unwrap();
            synchronize(&link);
        }
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().count();
        assert!((128..512 + 128 + 20).contains(&descriptors), "{descriptors} descriptors are open");
    });
}
