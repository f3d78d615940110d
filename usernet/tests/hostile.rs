//! A guest that sends damaged frames, and opens connections without end.

use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use smoltcp::wire::Ipv4Packet;
use vmm_testkit::namespace::isolated;
use vmm_usernet::{Config, GATEWAY, GUEST, GUEST_MAC, UserNet};

const IP_START: usize = 12 + 14;

fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&[0; 12][..], &[0xff; 6], &GUEST_MAC, &ethertype.to_be_bytes(), payload].concat()
}

fn packet(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(20 + payload.len()).unwrap().to_be_bytes();
    let header = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0];
    frame(0x0800, &[&header[..], &GUEST.octets(), &GATEWAY.octets(), payload].concat())
}

/// A TCP segment with an MSS and a window scale.
fn segment([from, to]: [u16; 2], [sequence, acknowledged]: [u32; 2], flags: u8, data: &[u8]) -> Vec<u8> {
    let rest = [0x70, flags, 0xff, 0xff, 0, 0, 0, 0, 2, 4, 5, 0xb4, 3, 3, 7, 1];
    let (ports, numbers) =
        ([from, to].map(u16::to_be_bytes).concat(), [sequence, acknowledged].map(u32::to_be_bytes).concat());
    packet(6, &[&ports[..], &numbers, &rest, data].concat())
}

fn arp(target: Ipv4Addr) -> Vec<u8> {
    frame(0x0806, &[&[0, 1, 8, 0, 6, 4, 0, 1][..], &GUEST_MAC, &GUEST.octets(), &[0; 6], &target.octets()].concat())
}

fn send(link: &UnixDatagram, mut frame: Vec<u8>) {
    if let Some(Ok(mut packet)) = frame.get_mut(IP_START..).map(Ipv4Packet::new_checked) {
        packet.fill_checksum();
    }
    link.send(&frame).unwrap();
}

/// Reads frames until `wanted` takes one.
fn receive<T>(link: &UnixDatagram, wanted: impl Fn(&[u8]) -> Option<T>) -> T {
    let mut buffer = vec![0; 1 << 17];
    std::iter::repeat_with(|| link.recv(&mut buffer).map(|size| wanted(&buffer[..size])).unwrap())
        .flatten()
        .next()
        .unwrap()
}

/// Returns once the network has served all earlier frames.
fn synchronize(link: &UnixDatagram) {
    let target = Ipv4Addr::new(10, 0, 2, 99);
    send(link, arp(target));
    receive(link, |frame| (frame.get(IP_START + 14..IP_START + 18) == Some(&target.octets())).then_some(()));
}

#[test]
fn damaged_frames_and_floods_leave_the_network_alive_and_bounded() {
    isolated(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = server.local_addr().unwrap().port();
        std::thread::spawn(move || {
            server
                .incoming()
                .for_each(|client| _ = client.map(|mut client| std::io::Write::write_all(&mut client, b"hello")))
        });
        let config = Config { allow: vec!["127.0.0.1".parse().unwrap()], ..Config::default() };
        let (_network, link) = UserNet::start(&config).unwrap();
        link.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut state = 1u64;
        let mut random = move |limit: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % limit
        };
        let dhcp = [&[0, 68, 0, 67, 0, 252, 0, 0, 1, 1, 6][..], &[0; 233], &[99, 130, 83, 99, 53, 1, 1, 255]].concat();
        for guest_port in 1000..1300u16 {
            let ports = [guest_port, port];
            send(&link, segment(ports, [0, 0], 0x02, &[]));
            let theirs = receive(&link, |frame| {
                let segment = frame.get(IP_START + 20..IP_START + 34)?;
                (segment[2..4] == guest_port.to_be_bytes() && segment[13] == 0x12)
                    .then(|| u32::from_be_bytes(segment[4..8].try_into().unwrap()))
            });
            let data = |flags, data: &[u8]| segment(ports, [1, theirs.wrapping_add(1)], flags, data);
            let valid = [
                data(0x10, b"data"),
                data(0x11, b""),
                packet(17, &dhcp),
                packet(1, &[8, 0, 0xf7, 0xff, 0, 0, 0, 0]),
                arp(GATEWAY),
            ];
            for _ in 0..30 {
                let mut frame = valid[random(valid.len())].clone();
                for _ in 0..random(4) {
                    let position = random(frame.len());
                    frame[position] = [0, 0xff, 0x80, random(256).to_le_bytes()[0]][random(4)];
                }
                frame.truncate(if random(8) == 0 { random(frame.len()) } else { usize::MAX });
                send(&link, frame);
                synchronize(&link);
            }
        }
        for guest_port in 2000..4000u16 {
            send(&link, segment([guest_port, port], [0, 0], 0x02, &[]));
            send(&link, packet(17, &[&guest_port.to_be_bytes()[..], &[0, 9, 0, 8, 0, 0]].concat()));
            synchronize(&link);
        }
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().count();
        assert!((128..512 + 128 + 20).contains(&descriptors), "{descriptors} descriptors are open");
    });
}
