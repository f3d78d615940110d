//! A guest's frames for the user-mode network and for the metadata service, with peers that answer
//! and vanish.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;

use serde_json::json;
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket};
use vmm_firecracker::metadata::{Endpoint, Service, Store};
use vmm_machine::spec::Interceptor;
use vmm_rigs::devices::eventually;
use vmm_rigs::frames::{
    ACK, FIN, IP_START, Numbers, Ports, RST, SYN, VIRTIO_HEADER_SIZE, arp, datagram, ping, seal,
    segment, start_network, synchronize,
};
use vmm_usernet::{Config, GATEWAY, RESOLVER};

use crate::input::Input;
use crate::jail::Jail;

const OPEN: u16 = 80;
const FORBIDDEN: u16 = 81;
const PUBLISHED: u16 = 82;
const DNS: u16 = 53;
/// What the first client of a published port appears to come from.
const FIRST_GATEWAY_PORT: u16 = 49_152;
const METADATA: Ipv4Addr = Ipv4Addr::new(169, 254, 7, 7);

/// A DHCP message of some type, with any further options.
fn dhcp(input: &mut Input, to: Ipv4Addr) -> Vec<u8> {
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

#[derive(Default)]
struct Guest {
    connections: BTreeMap<Ports, Numbers>,
    /// The last data that came by TCP.
    heard: Vec<u8>,
}

impl Guest {
    /// Takes what follows a frame's Ethernet header.
    fn hear(&mut self, bytes: &[u8]) {
        let Ok(packet) = Ipv4Packet::new_checked(bytes) else {
            return;
        };
        if packet.version() != 4 || packet.next_header() != IpProtocol::Tcp {
            return;
        }
        let segment =
            TcpPacket::new_checked(packet.payload()).expect("a segment for the guest is malformed");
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

    fn connect(&mut self, input: &mut Input, to: Ipv4Addr) -> Vec<u8> {
        let ports = Ports {
            guest: 1000 + input.below(64) as u16,
            remote: input.pick(&[OPEN, OPEN, OPEN, FORBIDDEN, DNS, 0]),
        };
        let after_syn = Numbers {
            sequence: 1,
            acknowledgment: 0,
        };
        self.connections.insert(ports, after_syn);
        segment(to, ports, Numbers::default(), SYN, &[])
    }

    fn segment(&mut self, input: &mut Input, to: Ipv4Addr, data: &[u8]) -> Vec<u8> {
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
        segment(to, ports, given, flags, data)
    }

    fn frame(&mut self, input: &mut Input, server: Ipv4Addr, data: &[u8]) -> Vec<u8> {
        let any = Ipv4Addr::from_bits(input.mostly(Ipv4Addr::LOCALHOST.to_bits().into()) as u32);
        let to = if input.one_in(8) {
            input.pick(&[RESOLVER, Ipv4Addr::BROADCAST, any])
        } else {
            server
        };
        let mut frame = match input.below(16) {
            0..11 => self.segment(input, to, data),
            11 | 12 => {
                let ports = Ports {
                    guest: input.pick(&[7, 8]),
                    remote: input.pick(&[OPEN, FORBIDDEN, DNS, FIRST_GATEWAY_PORT]),
                };
                datagram(to, ports, data)
            }
            13 => dhcp(input, to),
            14 => ping(to),
            _ => arp(to),
        };
        input.damage(&mut frame);
        seal(frame)
    }
}

/// One port of the host's loopback, in both protocols. Neither socket blocks.
struct Server {
    tcp: TcpListener,
    udp: UdpSocket,
}

impl Server {
    fn bind(port: u16) -> Self {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        let udp = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        tcp.set_nonblocking(true).unwrap();
        udp.set_nonblocking(true).unwrap();
        Self { tcp, udp }
    }

    fn was_reached(&self) -> bool {
        self.tcp.accept().is_ok() || self.udp.recv(&mut [0]).is_ok()
    }
}

fn user_net(input: &mut Input) -> bool {
    let open = Server::bind(OPEN);
    let forbidden = Server::bind(FORBIDDEN);
    let published = (Ipv4Addr::LOCALHOST, PUBLISHED);
    let publish = |protocol| format!("{PUBLISHED}:7/{protocol}").parse().unwrap();
    let config = Config {
        allow: vec![format!("127.0.0.1:{OPEN}").parse().unwrap()],
        publish: vec![publish("tcp"), publish("udp")],
        resolver: open.udp.local_addr().ok(),
    };
    // The last input's network may hold the published ports a moment longer.
    let (_network, link) = eventually(|| start_network(&config).ok());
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
                let frame = guest.frame(input, GATEWAY, &data);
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
        let frame = guest.frame(input, METADATA, &request);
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
