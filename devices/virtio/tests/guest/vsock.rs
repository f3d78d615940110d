//! The socket device's connections.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use tempfile::TempDir;
use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, Transport};
use vmm_virtio::vsock::{Listener, Vsock};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::host::has_many_descriptors;

const REQUEST: u16 = 1;
const RESPONSE: u16 = 2;
const RESET: u16 = 3;
const SHUTDOWN: u16 = 4;
const DATA: u16 = 5;
const CREDIT_UPDATE: u16 = 6;

const NO_MORE_SENDING: u32 = 2;
const CLOSED: u32 = 3;
const STREAM: u16 = 1;
const HOST_CID: u64 = 2;
const GUEST_CID: u32 = 3;
const GUEST_PORT: u32 = 7;

/// `struct virtio_vsock_hdr` (5.10.6).
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    src_cid: U64,
    dst_cid: U64,
    src_port: U32,
    dst_port: U32,
    len: U32,
    r#type: U16,
    op: U16,
    flags: U32,
    buf_alloc: U32,
    fwd_cnt: U32,
}

#[derive(Debug, PartialEq, Eq)]
struct Packet {
    op: u16,
    flags: u32,
    data: Vec<u8>,
}

fn data(bytes: &[u8]) -> Packet {
    Packet {
        op: DATA,
        flags: 0,
        data: bytes.into(),
    }
}

fn shutdown(flags: u32) -> Packet {
    Packet {
        op: SHUTDOWN,
        flags,
        data: Vec::new(),
    }
}

/// Where a device's socket is.
struct Sockets(TempDir);

impl Sockets {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn device(&self) -> Vsock {
        let listener = Listener::bind(&self.path("vsock")).unwrap();
        Vsock::new(GUEST_CID, Some(listener)).unwrap()
    }

    fn connect(&self) -> UnixStream {
        UnixStream::connect(self.path("vsock")).unwrap()
    }
}

struct Guest {
    driver: Driver<Vsock>,
    sockets: Sockets,
    host_port: u32,
    /// The room that the guest announces.
    buf_alloc: u32,
    /// The count of bytes that it says it has taken from that room.
    fwd_cnt: u32,
}

impl Guest {
    fn new() -> Self {
        let sockets = Sockets::new();
        Self {
            driver: Driver::start(sockets.device(), Transport::Mmio),
            sockets,
            host_port: 52,
            buf_alloc: 1 << 20,
            fwd_cnt: 0,
        }
    }

    fn send(&mut self, op: u16, flags: u32, data: &[u8]) {
        let header = Header {
            src_cid: u64::from(GUEST_CID).into(),
            dst_cid: HOST_CID.into(),
            src_port: GUEST_PORT.into(),
            dst_port: self.host_port.into(),
            len: (data.len() as u32).into(),
            r#type: STREAM.into(),
            op: op.into(),
            flags: flags.into(),
            buf_alloc: self.buf_alloc.into(),
            fwd_cnt: self.fwd_cnt.into(),
        };
        let packet = [header.as_bytes(), data].concat();
        self.driver.call(1, &[Out(&packet)]);
    }

    fn receive(&mut self) -> Packet {
        self.driver.submit(0, &[In(44), In(4096)]);
        let bytes = self.driver.used(0);
        let (header, data) = Header::read_from_prefix(&bytes).unwrap();
        self.host_port = header.src_port.get();
        Packet {
            op: header.op.get(),
            flags: header.flags.get(),
            data: data.into(),
        }
    }

    /// Accepts a host's client, whose greeting is followed at once by `early`.
    fn accept(&mut self, early: &str) -> UnixStream {
        let mut client = self.sockets.connect();
        write!(client, "CONNECT 7\n{early}").unwrap();
        assert_eq!(self.receive().op, REQUEST);
        self.send(RESPONSE, 0, &[]);
        let expected = format!("OK {}\n", self.host_port);
        let mut answer = vec![0; expected.len()];
        client.read_exact(&mut answer).unwrap();
        assert_eq!(answer, expected.as_bytes());
        client
    }
}

fn rest(stream: &mut UnixStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn each_direction_closes_alone_and_credit_is_honoured() {
    let mut guest = Guest::new();
    guest.buf_alloc = 3;
    let mut client = guest.accept("hello");
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(guest.receive(), data(b"hel"));
    guest.fwd_cnt = 3;
    guest.send(CREDIT_UPDATE, 0, &[]);
    assert_eq!(
        [guest.receive(), guest.receive()],
        [data(b"lo"), shutdown(NO_MORE_SENDING)]
    );
    guest.send(DATA, 0, b"answer");
    guest.send(SHUTDOWN, NO_MORE_SENDING, &[]);
    assert_eq!(rest(&mut client), b"answer");
}

#[test]
fn bytes_that_the_host_is_slow_to_read_outlive_the_guests_socket() {
    let mut guest = Guest::new();
    guest.send(REQUEST, 0, &[]);
    assert_eq!(guest.receive().op, RESET, "nobody listens");
    let listener = UnixListener::bind(guest.sockets.path("vsock_52")).unwrap();
    guest.send(REQUEST, 0, &[]);
    assert_eq!(guest.receive().op, RESPONSE);
    // So many small writes overfill a Unix socket.
    let chunks: Vec<_> = (0..1000).map(|index| [index as u8; 256]).collect();
    for chunk in &chunks {
        guest.send(DATA, 0, chunk);
    }
    guest.send(SHUTDOWN, CLOSED, &[]);
    assert_eq!(guest.receive().op, RESET);
    assert_eq!(rest(&mut listener.accept().unwrap().0), chunks.concat());
}

#[test]
fn a_guest_that_ignores_its_credit_is_reset() {
    let mut guest = Guest::new();
    let _client = guest.accept("");
    for _ in 0..200 {
        guest.send(DATA, 0, &[0; 8192]);
    }
    assert_eq!(guest.receive().op, RESET);
}

#[test]
fn bad_and_vanishing_clients_harm_no_other() {
    let mut guest = Guest::new();
    let _silent = guest.sockets.connect();
    for greeting in [
        "HELLO 7\n",
        "CONNECT -1\n",
        "CONNECT 4294967296\n",
        &"7".repeat(33),
    ] {
        let mut client = guest.sockets.connect();
        client.write_all(greeting.as_bytes()).unwrap();
        assert_eq!(rest(&mut client), b"");
    }
    drop(guest.accept("bye"));
    assert_eq!(
        [guest.receive(), guest.receive()],
        [data(b"bye"), shutdown(CLOSED)]
    );
    let _client = guest.accept("next");
    assert_eq!(guest.receive().data, b"next");
}

#[test]
fn connections_survive_a_pause_and_are_reset_by_a_restore() {
    let mut guest = Guest::new();
    guest.driver.submit(2, &[In(4)]);
    let mut client = guest.accept("");
    guest.driver.bus.pause();
    client.write_all(b"later").unwrap();
    guest.driver.bus.save();
    guest.driver.bus.resume();
    assert_eq!(guest.receive().data, b"later");

    let sockets = Sockets::new();
    let mut guest = Guest {
        driver: guest.driver.reborn(sockets.device()),
        sockets,
        ..guest
    };
    assert_eq!(guest.driver.used(2), [0; 4]);
    guest.driver.submit(2, &[In(4)]);
    guest.send(DATA, 0, b"stale");
    assert_eq!(guest.receive().op, RESET);
    let _client = guest.accept("new");
    assert_eq!(guest.receive().data, b"new");
}

#[test]
fn a_connection_past_the_limit_is_reset() {
    if !has_many_descriptors() {
        return;
    }
    let mut guest = Guest::new();
    let (sender, _streams) = std::sync::mpsc::channel();
    for port in 0..=1000 {
        let sender = sender.clone();
        guest
            .driver
            .device
            .model
            .listen(port, move |stream| sender.send(stream).unwrap());
        guest.host_port = port;
        guest.send(REQUEST, 0, &[]);
        assert_eq!(
            guest.receive().op,
            if port < 1000 { RESPONSE } else { RESET }
        );
    }
}

#[test]
fn the_socket_goes_with_its_listener_or_its_machine() {
    let sockets = Sockets::new();
    let path = sockets.path("vsock");
    drop(Listener::bind(&path).unwrap());
    assert!(!path.exists());

    let driver = Driver::start(sockets.device(), Transport::Mmio);
    let _handle = driver.device.clone();
    assert!(path.exists());
    drop(driver);
    assert!(!path.exists());
}
