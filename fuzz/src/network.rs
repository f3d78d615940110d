//! A guest's frames for the user-mode network and for the metadata service, with peers that answer
//! and vanish.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;

use serde_json::json;
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket};
use vmm_firecracker::metadata::{Endpoint, Service, Store};
use vmm_usernet::{Config, GATEWAY, RESOLVER, UserNet};

use crate::input::Input;
use crate::jail::Jail;
use vmm_rigs::devices::rig::eventually;
use vmm_rigs::frames::{IP_START, SYN, arp, datagram, packet, seal, segment, synchronize};

const OPEN: u16 = 80;
const FORBIDDEN: u16 = 81;
const PUBLISHED: u16 = 82;
const ACK: u8 = 0x10;
const METADATA: Ipv4Addr = Ipv4Addr::new(169, 254, 7, 7);

#[derive(Default)]
struct Guest {
    /// By their ports, the next number to send and the next to receive.
    connections: BTreeMap<[u16; 2], [u32; 2]>,
    /// The last data that came by TCP.
    heard: Vec<u8>,
}

impl Guest {
    fn hear(&mut self, frame: &[u8]) {
        let packet = Ipv4Packet::new_checked(frame)
            .ok()
            .filter(|it| it.version() == 4);
        let Some(packet) = packet.filter(|packet| packet.next_header() == IpProtocol::Tcp) else {
            return;
        };
        let segment =
            TcpPacket::new_checked(packet.payload()).expect("a segment for the guest is malformed");
        let numbers = self
            .connections
            .entry([segment.dst_port(), segment.src_port()])
            .or_default();
        numbers[1] = (segment.seq_number() + segment.segment_len())
            .0
            .cast_unsigned();
        if !segment.payload().is_empty() {
            self.heard = segment.payload().into();
        }
    }

    fn segment(&mut self, input: &mut Input, to: Ipv4Addr, data: &[u8]) -> Vec<u8> {
        let known = self
            .connections
            .keys()
            .nth(input.index(self.connections.len().max(1)))
            .copied();
        let Some(ports) = known.filter(|_| !input.one_in(8)) else {
            let ports = [
                1000 + input.below(64) as u16,
                input.pick(&[OPEN, OPEN, OPEN, FORBIDDEN, 53, 0]),
            ];
            self.connections.insert(ports, [1, 0]);
            return segment(to, ports, [0, 0], SYN, &[]);
        };
        let (any, numbers) = (
            input.number(1) as u8,
            self.connections.entry(ports).or_default(),
        );
        let flags = input.pick(&[ACK, ACK, ACK, ACK, ACK | 1, ACK | SYN, 4, any]);
        let given = numbers.map(|number| number.wrapping_add(input.mostly(0) as u32));
        numbers[0] = numbers[0].wrapping_add(data.len() as u32 + (flags & 3).count_ones());
        segment(to, ports, given, flags, data)
    }

    fn frame(&mut self, input: &mut Input, server: Ipv4Addr, data: &[u8]) -> Vec<u8> {
        let any = Ipv4Addr::from_bits(input.mostly(0x7f00_0001) as u32);
        let to = if input.one_in(8) {
            input.pick(&[RESOLVER, Ipv4Addr::BROADCAST, any])
        } else {
            server
        };
        let mut frame = match input.below(16) {
            0..11 => self.segment(input, to, data),
            11 | 12 => datagram(
                to,
                [
                    input.pick(&[7, 8]),
                    input.pick(&[OPEN, FORBIDDEN, 53, 49_152]),
                ],
                data,
            ),
            13 => {
                let options = [99, 130, 83, 99, 53, 1, input.pick(&[1, 3, 8])];
                datagram(
                    to,
                    [68, 67],
                    &[&[1, 1, 6][..], &[0; 233], &options, input.bytes(12), &[255]].concat(),
                )
            }
            14 => packet(to, 1, &[8, 0, 0xf7, 0xff, 0, 0, 0, 0]),
            _ => arp(to),
        };
        input.damage(&mut frame);
        seal(frame)
    }
}

fn servers(port: u16) -> (TcpListener, UdpSocket) {
    let (tcp, udp) = (
        TcpListener::bind(("127.0.0.1", port)).unwrap(),
        UdpSocket::bind(("127.0.0.1", port)).unwrap(),
    );
    tcp.set_nonblocking(true)
        .and(udp.set_nonblocking(true))
        .unwrap();
    (tcp, udp)
}

fn user_net(input: &mut Input) -> bool {
    let ((listener, echo), forbidden) = (servers(OPEN), servers(FORBIDDEN));
    let config = Config {
        allow: vec![format!("127.0.0.1:{OPEN}").parse().unwrap()],
        publish: ["tcp", "udp"]
            .map(|protocol| format!("{PUBLISHED}:7/{protocol}").parse().unwrap())
            .into(),
        resolver: echo.local_addr().ok(),
    };
    // The last input's network may hold the published ports a moment longer.
    let (_network, link) = eventually(|| {
        UserNet::open(&config)
            .and_then(|sockets| UserNet::start(sockets, &vmm_confine::Confinement::off()))
            .ok()
    });
    let (mut guest, mut streams) = (Guest::default(), Vec::<TcpStream>::new());
    for _ in 0..input.below(48) {
        let (which, size) = (
            input.index(streams.len().max(1)),
            input.pick(&[0, 1, 1000, 60_000]),
        );
        match (input.below(24), streams.get_mut(which)) {
            (16..19, Some(stream)) => _ = stream.write(&vec![7; 5 * size]),
            (19, Some(stream)) => _ = stream.read(&mut vec![0; size]),
            (20, Some(stream)) => _ = stream.shutdown(Shutdown::Write),
            (21, Some(_)) => drop(streams.remove(which)),
            (22, _) => streams.extend(TcpStream::connect(("127.0.0.1", PUBLISHED))),
            (23, _) => _ = echo.send_to(&vec![7; size], ("127.0.0.1", PUBLISHED)),
            _ => {
                _ = link
                    .send(&guest.frame(input, GATEWAY, &vec![7; size]))
                    .unwrap()
            }
        }
        // The answer to a SYN takes the network a second turn.
        (0..2)
            .flat_map(|_| synchronize(&link))
            .for_each(|frame| guest.hear(&frame[IP_START..]));
        streams.extend(listener.accept().map(|(stream, _)| stream));
        streams
            .iter()
            .for_each(|stream| stream.set_nonblocking(true).unwrap());
        _ = echo
            .recv_from(&mut [0])
            .and_then(|(_, peer)| echo.send_to(&vec![7; size], peer));
    }
    assert!(
        forbidden.0.accept().is_err() && forbidden.1.recv(&mut [0]).is_err(),
        "the guest reached a closed port"
    );
    !guest.heard.is_empty()
}

fn metadata_request(input: &mut Input, heard: &[u8]) -> Vec<u8> {
    let line = input.pick(&[
        "GET /a/b",
        "PUT /latest/api/token",
        "GET /",
        "GET //a/c/0",
        "GET http://x/a~1",
        "POST /",
    ]);
    let token = format!(
        "X-metadata-token: {}",
        String::from_utf8_lossy(&heard[heard.len().saturating_sub(48)..])
    );
    let lifetime = format!("X-metadata-token-ttl-seconds: {}", input.mostly(60));
    let length = format!("Content-Length: {}", input.value());
    let fixed = [
        "Accept: application/json",
        "Connection: close",
        "Expect: 100-continue",
        "X-Forwarded-For: a",
    ];
    let choices = [&fixed[..], &[&token, &lifetime, &length]].concat();
    let headers: String = (0..input.below(4))
        .flat_map(|_| [input.pick(&choices), "\r\n"])
        .collect();
    format!("{line} HTTP/1.1\r\n{headers}\r\n")
        .repeat(input.pick(&[1, 1, 0, 40]))
        .into()
}

fn metadata(input: &mut Input) -> bool {
    let store = Store::new(1 << 16);
    store
        .put(json!({"a": {"b": "text", "c": [1], "long": "x".repeat(20_000)}}))
        .unwrap();
    let config = json!({"network_interfaces": [], "ipv4_address": METADATA, "version": input.pick(&["V1", "V2"])});
    let service = Service::new(store.into(), serde_json::from_value(config).unwrap()).unwrap();
    let (mut endpoint, mut guest) = (Endpoint::new(Arc::new(service)), Guest::default());
    for _ in 0..input.below(64) {
        let request = metadata_request(input, &guest.heard);
        let frame = guest.frame(input, METADATA, &request);
        frame
            .get(12..)
            .filter(|frame| endpoint.wants(frame))
            .inspect(|frame| endpoint.receive(frame));
        endpoint.next_timeout();
        let wanted = input.pick(&[100, 1, 0]);
        std::iter::from_fn(|| endpoint.transmit())
            .take(wanted)
            .for_each(|frame| guest.hear(&frame[IP_START - 12..]));
    }
    !guest.heard.is_empty()
}

/// Returns whether the guest got data by TCP.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(
        |input| {
            if input.one_in(3) {
                metadata(input)
            } else {
                user_net(input)
            }
        },
        &[],
    );
    JAIL.run(data)
}
