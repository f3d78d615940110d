//! A guest's frames for the user-mode network and for the metadata service, with peers that answer
//! and vanish.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;
use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv6Packet, TcpPacket};
use vmm_firecracker::metadata::{Endpoint, Service, Store};
use vmm_machine::spec::Interceptor;
use vmm_rigs::frames::{
    ACK, FIN, IP_START, Numbers, Ports, RST, SYN, VIRTIO_HEADER_SIZE, arp, datagram, discovery,
    fragment, packet_v6, ping, seal, segment, set_window, start_network, synchronize,
};
use vmm_usernet::{Config, GATEWAY, GATEWAY_V6, Guest as Fate, RESOLVER, UserNet};

use crate::input::Input;
use crate::jail::Jail;

const OPEN: u16 = 80;
const FORBIDDEN: u16 = 81;
const PUBLISHED: u16 = 82;
/// It is allowed, and nothing listens there.
const DESERTED: u16 = 83;
const DNS: u16 = 53;
/// What the first client of a published port appears to come from.
const FIRST_GATEWAY_PORT: u16 = 49_152;
const METADATA: Ipv4Addr = Ipv4Addr::new(169, 254, 7, 7);

/// A DHCP message of some type, with any further options.
fn dhcp(input: &mut Input, to: IpAddr) -> Vec<u8> {
    /// A request, for Ethernet, whose addresses have six bytes.
    const START: [u8; 3] = [1, 1, 6];
    const OTHER_FIELDS: [u8; 233] = [0; _];
    const MAGIC_COOKIE: [u8; 4] = [99, 130, 83, 99];
    const MESSAGE_TYPE: u8 = 53;
    const DISCOVER: u8 = 1;
    const REQUEST: u8 = 3;
    const INFORM: u8 = 8;
    const END: u8 = 255;
    let message_type = [MESSAGE_TYPE, 1, input.pick(&[DISCOVER, REQUEST, INFORM])];
    let options = input.bytes(12);
    let message = [
        &START[..],
        &OTHER_FIELDS,
        &MAGIC_COOKIE,
        &message_type,
        options,
        &[END],
    ];
    let ports = Ports {
        guest: 68,
        remote: 67,
    };
    datagram(to, ports, &message.concat())
}

/// One of a few fragments that make up a datagram for the open port, or any other.
fn some_fragment(input: &mut Input, to: IpAddr) -> Vec<u8> {
    const PARTS: u64 = 3;
    const UNIT: usize = 8;
    let ports = Ports {
        guest: 7,
        remote: OPEN,
    };
    // Each part is that datagram's header, which is right for the first.
    let whole = datagram(to, ports, &[0; 2 * UNIT]);
    let header = &whole[whole.len() - 3 * UNIT..][..UNIT];
    let index = input.below(PARTS);
    let offset = input.mostly(index) as u16;
    let part = header.repeat(input.pick(&[1, 1, 1, 0, 2, 8000]));
    fragment(to, offset, index + 1 < PARTS, &part)
}

/// A solicitation or an advertisement, or a packet with a header of options.
fn only_in_v6(input: &mut Input) -> Vec<u8> {
    const DISCOVERY_TYPES: [u8; 4] = [133, 134, 135, 136];
    const HEADERS_OF_OPTIONS: [u8; 2] = [0, 60];
    if input.flag() {
        return discovery(input.pick(&DISCOVERY_TYPES), GATEWAY_V6);
    }
    packet_v6(GATEWAY_V6, input.pick(&HEADERS_OF_OPTIONS), input.bytes(64))
}

/// An address that is not a server's. Some lead to the loopback by another way.
fn stray_address(input: &mut Input) -> IpAddr {
    let v4 = Ipv4Addr::from_bits(input.mostly(Ipv4Addr::LOCALHOST.to_bits().into()) as u32);
    let v6 = Ipv6Addr::from_bits(u128::from(input.mostly(0)) << 64 | u128::from(input.mostly(1)));
    input.pick(&[
        RESOLVER.into(),
        Ipv4Addr::BROADCAST.into(),
        v4.into(),
        v4.to_ipv6_mapped().into(),
        v6.into(),
    ])
}

/// The TCP segment in an IP packet, if there is one.
fn segment_in(bytes: &[u8]) -> Option<&[u8]> {
    let (protocol, payload) = match bytes.first()? >> 4 {
        4 => {
            let packet = Ipv4Packet::new_checked(bytes).expect("a packet is malformed");
            (packet.next_header(), packet.payload())
        }
        6 => {
            let packet = Ipv6Packet::new_checked(bytes).expect("a packet is malformed");
            (packet.next_header(), packet.payload())
        }
        _ => return None,
    };
    (protocol == IpProtocol::Tcp).then_some(payload)
}

#[derive(Default)]
struct Guest {
    connections: BTreeMap<Ports, Numbers>,
    /// The last data that came by TCP.
    heard: Vec<u8>,
}

impl Guest {
    /// Takes what follows a frame's Ethernet header.
    fn hear(&mut self, bytes: &[u8]) {
        let Some(segment) = segment_in(bytes) else {
            return;
        };
        let segment = TcpPacket::new_checked(segment).expect("a segment is malformed");
        let ports = Ports {
            guest: segment.dst_port(),
            remote: segment.src_port(),
        };
        let end = segment.seq_number() + segment.segment_len();
        self.connections.entry(ports).or_default().acknowledgment = end.0.cast_unsigned();
        if !segment.payload().is_empty() {
            self.heard = segment.payload().into();
        }
    }

    fn connect(&mut self, input: &mut Input, to: IpAddr) -> Vec<u8> {
        let ports = Ports {
            guest: 1000 + input.below(64) as u16,
            remote: input.pick(&[OPEN, OPEN, OPEN, OPEN, FORBIDDEN, DESERTED, DNS, 0]),
        };
        let after_syn = Numbers {
            sequence: 1,
            acknowledgment: 0,
        };
        self.connections.insert(ports, after_syn);
        segment(to, ports, Numbers::default(), SYN, &[])
    }

    fn segment(&mut self, input: &mut Input, to: IpAddr, data: &[u8]) -> Vec<u8> {
        let which = input.index(self.connections.len().max(1));
        let Some(&ports) = self.connections.keys().nth(which) else {
            return self.connect(input, to);
        };
        if input.one_in(8) {
            return self.connect(input, to);
        }
        let any_flags = input.number(1) as u8;
        let flags = input.pick(&[ACK, ACK, ACK, ACK, ACK | FIN, ACK | SYN, RST, any_flags]);
        let numbers = self.connections.entry(ports).or_default();
        let given = Numbers {
            sequence: numbers.sequence.wrapping_add(input.mostly(0) as u32),
            acknowledgment: numbers.acknowledgment.wrapping_add(input.mostly(0) as u32),
        };
        let length = data.len() as u32 + (flags & (SYN | FIN)).count_ones();
        numbers.sequence = numbers.sequence.wrapping_add(length);
        let mut frame = segment(to, ports, given, flags, data);
        if input.one_in(4) {
            set_window(&mut frame, data.len(), input.pick(&[0, 0, 1]));
        }
        frame
    }

    fn frame(&mut self, input: &mut Input, server: IpAddr, data: &[u8]) -> Vec<u8> {
        let to = if input.one_in(8) {
            stray_address(input)
        } else {
            server
        };
        let mut frame = match input.below(20) {
            0..11 => self.segment(input, to, data),
            11 | 12 => {
                let ports = Ports {
                    guest: input.pick(&[7, 8]),
                    remote: input.pick(&[OPEN, FORBIDDEN, DESERTED, DNS, FIRST_GATEWAY_PORT]),
                };
                datagram(to, ports, data)
            }
            13 => dhcp(input, to),
            14 => ping(to),
            15..18 => some_fragment(input, to),
            _ => match to {
                IpAddr::V4(to) => arp(to),
                IpAddr::V6(_) => only_in_v6(input),
            },
        };
        input.damage(&mut frame);
        seal(frame)
    }
}

/// One port of the host, in both protocols and both versions of IP. Neither socket blocks.
struct Server {
    tcp: TcpListener,
    udp: UdpSocket,
}

impl Server {
    fn bind(port: u16) -> Self {
        let tcp = TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).unwrap();
        let udp = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port)).unwrap();
        tcp.set_nonblocking(true).unwrap();
        udp.set_nonblocking(true).unwrap();
        Self { tcp, udp }
    }

    fn was_reached(&self) -> bool {
        self.tcp.accept().is_ok() || self.udp.recv(&mut [0]).is_ok()
    }
}

/// With its peers gone, the network has nothing to wait for.
fn end(network: &UserNet, calls_guest: bool) {
    let drain = network.drain();
    if calls_guest {
        drain.request(Fate::Running);
    }
    drain.request(Fate::Gone);
    let deadline = Instant::now() + Duration::from_secs(20);
    assert!(drain.wait(Some(deadline)), "the network does not end");
}

fn user_net(input: &mut Input) -> bool {
    let open = Server::bind(OPEN);
    let forbidden = Server::bind(FORBIDDEN);
    let published = (Ipv4Addr::LOCALHOST, PUBLISHED);
    let publish = |protocol| format!("{PUBLISHED}:7/{protocol}").parse().unwrap();
    let allow = |port| ["127.0.0.1", "[::1]"].map(|host| format!("{host}:{port}").parse().unwrap());
    let config = Config {
        allow: [allow(OPEN), allow(DESERTED)].concat(),
        publish: vec![publish("tcp"), publish("udp")],
        resolver: Some((Ipv6Addr::LOCALHOST, OPEN).into()),
    };
    let (network, link) = start_network(&config).unwrap();
    let router = input.pick(&[IpAddr::V4(GATEWAY), IpAddr::V6(GATEWAY_V6)]);
    let mut guest = Guest::default();
    let mut streams: Vec<TcpStream> = Vec::new();
    for _ in 0..input.below(48) {
        let which = input.index(streams.len().max(1));
        let size = input.pick(&[0, 1, 1000, 60_000]);
        let data = vec![7; size];
        match (input.below(24), streams.get_mut(which)) {
            (16..19, Some(stream)) => _ = stream.write(&data.repeat(5)),
            (19, Some(stream)) => _ = stream.read(&mut vec![0; size]),
            (20, Some(stream)) => _ = stream.shutdown(Shutdown::Write),
            (21, Some(_)) => drop(streams.remove(which)),
            (22, _) => streams.extend(TcpStream::connect(published)),
            (23, _) => _ = open.udp.send_to(&data, published),
            _ => {
                let frame = guest.frame(input, router, &data);
                link.send(&frame).unwrap();
            }
        }
        // The answer to a SYN takes the network a second turn.
        for _ in 0..2 {
            for frame in synchronize(&link) {
                guest.hear(&frame[IP_START..]);
            }
        }
        if let Ok((stream, _)) = open.tcp.accept() {
            streams.push(stream);
        }
        for stream in &streams {
            stream.set_nonblocking(true).unwrap();
        }
        if let Ok((_, peer)) = open.udp.recv_from(&mut [0]) {
            _ = open.udp.send_to(&data, peer);
        }
    }
    assert!(!forbidden.was_reached(), "the guest reached a closed port");
    drop((streams, open));
    end(&network, input.flag());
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
    const TOKEN_SIZE: usize = 48;
    let last_heard = &heard[heard.len().saturating_sub(TOKEN_SIZE)..];
    let token = format!("X-metadata-token: {}", String::from_utf8_lossy(last_heard));
    let lifetime = format!("X-metadata-token-ttl-seconds: {}", input.mostly(60));
    let length = format!("Content-Length: {}", input.value());
    let fixed = [
        "Accept: application/json",
        "Connection: close",
        "Expect: 100-continue",
        "X-Forwarded-For: a",
    ];
    let choices = [&fixed[..], &[&token, &lifetime, &length]].concat();
    let mut request = format!("{line} HTTP/1.1\r\n");
    for _ in 0..input.below(4) {
        request += input.pick(&choices);
        request += "\r\n";
    }
    request += "\r\n";
    request.repeat(input.pick(&[1, 1, 0, 40])).into()
}

fn metadata(input: &mut Input) -> bool {
    let store = Store::new(1 << 16);
    store
        .put(json!({"a": {"b": "text", "c": [1], "long": "x".repeat(20_000)}}))
        .unwrap();
    let version = input.pick(&["V1", "V2"]);
    let config = json!({"network_interfaces": [], "ipv4_address": METADATA, "version": version});
    let service = Service::new(store.into(), serde_json::from_value(config).unwrap()).unwrap();
    let mut endpoint = Endpoint::new(Arc::new(service));
    let mut guest = Guest::default();
    for _ in 0..input.below(64) {
        let request = metadata_request(input, &guest.heard);
        let frame = guest.frame(input, METADATA.into(), &request);
        if let Some(frame) = frame.get(VIRTIO_HEADER_SIZE..)
            && endpoint.wants(frame)
        {
            endpoint.receive(frame);
        }
        endpoint.next_timeout();
        for _ in 0..input.pick(&[100, 1, 0]) {
            let Some(frame) = endpoint.transmit() else {
                break;
            };
            guest.hear(&frame[IP_START - VIRTIO_HEADER_SIZE..]);
        }
    }
    !guest.heard.is_empty()
}

fn body(input: &mut Input) -> bool {
    if input.one_in(3) {
        metadata(input)
    } else {
        user_net(input)
    }
}

/// Returns whether the guest got data by TCP.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
