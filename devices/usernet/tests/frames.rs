//! A guest, frame by frame, that opens connections without end, or goes to the edge of a window.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;

use rustix::process::{Resource, getrlimit, setrlimit};
use smoltcp::wire::{IPV4_HEADER_LEN, TcpPacket};
use vmm_rigs::frames::{
    ACK, FIN, IP_START, Numbers, Ports, SYN, datagram, seal, segment, set_window, start_network,
    synchronize,
};
use vmm_testkit::namespace::isolated;
use vmm_testkit::{output, shell, until};
use vmm_usernet::{Config, GATEWAY, UserNet};

type Segment = TcpPacket<Vec<u8>>;

const SEGMENT_START: usize = IP_START + IPV4_HEADER_LEN;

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

/// What the network has sent since the last call.
fn segments(link: &UnixDatagram) -> impl Iterator<Item = Segment> {
    let parse = |frame: Vec<u8>| TcpPacket::new_checked(frame[SEGMENT_START..].to_vec()).unwrap();
    synchronize(link).into_iter().map(parse)
}

fn await_segment(link: &UnixDatagram, is_wanted: impl Fn(&Segment) -> bool) -> Segment {
    let mut found = None;
    until("the segment has come", || {
        found = segments(link).find(&is_wanted);
        found.is_some()
    });
    found.unwrap()
}

/// Waits for the answer to the guest's SYN, and returns the number that acknowledges it.
fn await_syn(link: &UnixDatagram, ports: Ports) -> u32 {
    let answer = await_segment(link, |it| it.syn() && it.dst_port() == ports.guest);
    (answer.seq_number() + 1).0.cast_unsigned()
}

#[test]
fn a_flood_leaves_the_network_alive_and_bounded() {
    // Half and an eighth of the descriptors.
    const TCP_FLOWS: usize = 512;
    const UDP_FLOWS: usize = 128;
    isolated(|| {
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = Some(1024);
        setrlimit(Resource::Nofile, limit).unwrap();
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

/// A connection whose handshake is done.
struct Connection {
    _network: UserNet,
    link: UnixDatagram,
    ports: Ports,
    numbers: Numbers,
    peer: TcpStream,
}

impl Connection {
    fn open() -> Self {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let ports = Ports {
            guest: 2000,
            remote: server.local_addr().unwrap().port(),
        };
        let (network, link) = network_that_reaches_the_loopback();
        send(&link, segment(GATEWAY, ports, Numbers::default(), SYN, &[]));
        let numbers = Numbers {
            sequence: 1,
            acknowledgment: await_syn(&link, ports),
        };
        let mut connection = Self {
            _network: network,
            link,
            ports,
            numbers,
            peer: server.accept().unwrap().0,
        };
        connection.send(ACK, 0, u16::MAX);
        connection
    }

    fn send(&mut self, flags: u8, size: u32, window: u16) {
        let data = vec![7; size as usize];
        let mut frame = segment(GATEWAY, self.ports, self.numbers, flags, &data);
        set_window(&mut frame, data.len(), window);
        send(&self.link, frame);
        self.numbers.sequence += size;
    }
}

#[test]
fn every_byte_of_a_window_that_was_offered_is_taken() {
    /// What the network announces in its SYN.
    const WINDOW_SCALE: u32 = 2;
    isolated(|| {
        let small = "echo 4096 16384 16384 | tee /proc/sys/net/ipv4/tcp_?mem";
        output(&mut shell(small));
        // The window's end is rounded differently after each of these.
        for size in 15_000..15_008 {
            let mut connection = Connection::open();
            let mut windows_end = u32::from(u16::MAX);
            while connection.numbers.sequence + size < windows_end {
                connection.send(ACK, size, u16::MAX);
                let sent = connection.numbers.sequence;
                let answer = await_segment(&connection.link, |it| {
                    it.ack_number().0.cast_unsigned() == sent
                });
                let window = u32::from(answer.window_len()) << WINDOW_SCALE;
                windows_end = windows_end.max(sent + window);
            }
            connection.send(
                ACK | FIN,
                windows_end - connection.numbers.sequence,
                u16::MAX,
            );
            synchronize(&connection.link);
            let mut received = Vec::new();
            connection.peer.read_to_end(&mut received).unwrap();
            assert_eq!(
                received.len(),
                windows_end as usize - 1,
                "in pieces of {size}"
            );
        }
    });
}

#[test]
fn data_that_the_guest_drops_as_it_closes_its_window_is_sent_again() {
    isolated(|| {
        let mut connection = Connection::open();
        connection.peer.write_all(b"ab").unwrap();
        await_segment(&connection.link, |it| it.segment_len() == 2);
        connection.numbers.acknowledgment = connection.numbers.acknowledgment.wrapping_add(1);
        connection.send(ACK, 0, 0);
        connection.send(ACK, 0, u16::MAX);
        await_segment(&connection.link, |it| it.as_ref().ends_with(b"b"));
    });
}

/// A guest in TIME-WAIT answers so.
#[test]
fn a_syn_that_meets_an_old_connection_is_followed_by_a_new_one() {
    isolated(|| {
        let config = Config {
            publish: vec!["8000:80".parse().unwrap()],
            ..Config::default()
        };
        let (_network, link) = start_network(&config).unwrap();
        let _client = TcpStream::connect("127.0.0.1:8000").unwrap();
        let first = await_segment(&link, TcpPacket::syn);
        let ports = Ports {
            guest: first.dst_port(),
            remote: first.src_port(),
        };
        let old = Numbers {
            sequence: 1,
            acknowledgment: (first.seq_number() + 1000).0.cast_unsigned(),
        };
        send(&link, segment(GATEWAY, ports, old, ACK, &[]));
        // A retransmission would have the same number, and come only after a second.
        await_segment(&link, |it| {
            it.syn() && it.seq_number() != first.seq_number()
        });
    });
}
