//! The socket device's connections.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};

use vmm_chipset::bus::value_of;
use vmm_virtio::vsock::Vsock;

use vmm_rigs::devices::driver::Part::{In, Out};
use vmm_rigs::devices::driver::{Driver, Scratch};

const REQUEST: u32 = 1;
const RESPONSE: u32 = 2;
const RESET: u32 = 3;
const SHUTDOWN: u32 = 4;
const DATA: u32 = 5;
const CREDIT_UPDATE: u32 = 6;

struct Guest {
    driver: Driver<Vsock>,
    socket: Scratch,
    host_port: u32,
    /// The room and the count of forwarded bytes that the guest announces.
    credit: (u32, u32),
}

impl Guest {
    fn new() -> Self {
        let socket = Scratch::new();
        let driver = Driver::start(
            Vsock::new(
                3,
                Some(vmm_virtio::vsock::Listener::bind(&socket.0).unwrap()),
            )
            .unwrap(),
            false,
        );
        Self {
            driver,
            socket,
            host_port: 52,
            credit: (1 << 20, 0),
        }
    }

    fn send(&mut self, op: u32, flags: u32, data: &[u8]) {
        let words = [
            3,
            0,
            2,
            0,
            7,
            self.host_port,
            data.len() as u32,
            op << 16 | 1,
            flags,
            self.credit.0,
            self.credit.1,
        ];
        self.driver.call(
            1,
            &[Out(
                &[&words.map(u32::to_le_bytes).concat()[..], data].concat()
            )],
        );
    }

    /// The next packet's operation, flags and data.
    fn receive(&mut self) -> (u32, u32, Vec<u8>) {
        self.driver.submit(0, &[In(44), In(4096)]);
        let packet = self.driver.used(0);
        self.host_port = value_of(&packet[16..20]) as u32;
        (
            value_of(&packet[30..32]) as u32,
            value_of(&packet[32..36]) as u32,
            packet[44..].into(),
        )
    }

    /// Accepts a host's client, whose greeting is followed at once by `early`.
    fn accept(&mut self, early: &str) -> UnixStream {
        let mut client = UnixStream::connect(&self.socket.0).unwrap();
        write!(client, "CONNECT 7\n{early}").unwrap();
        assert_eq!(self.receive().0, REQUEST);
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
    guest.credit = (3, 0);
    let mut client = guest.accept("hello");
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(guest.receive(), (DATA, 0, b"hel".into()));
    guest.credit = (3, 3);
    guest.send(CREDIT_UPDATE, 0, &[]);
    assert_eq!(
        [guest.receive(), guest.receive()],
        [(DATA, 0, b"lo".into()), (SHUTDOWN, 2, vec![])]
    );
    guest.send(DATA, 0, b"answer");
    guest.send(SHUTDOWN, 2, &[]);
    assert_eq!(rest(&mut client), b"answer");
}

#[test]
fn bytes_that_the_host_is_slow_to_read_outlive_the_guests_socket() {
    let mut guest = Guest::new();
    let path = Scratch(format!("{}_52", guest.socket.0.display()).into());
    guest.send(REQUEST, 0, &[]);
    assert_eq!(guest.receive().0, RESET, "nobody listens");
    let listener = UnixListener::bind(&path.0).unwrap();
    guest.send(REQUEST, 0, &[]);
    assert_eq!(guest.receive().0, RESPONSE);
    // So many small writes overfill a Unix socket.
    let chunks: Vec<_> = (0..1000).map(|index| [index as u8; 256]).collect();
    chunks.iter().for_each(|chunk| guest.send(DATA, 0, chunk));
    guest.send(SHUTDOWN, 3, &[]);
    assert_eq!(guest.receive().0, RESET);
    assert_eq!(rest(&mut listener.accept().unwrap().0), chunks.concat());
}

#[test]
fn a_guest_that_ignores_its_credit_is_reset() {
    let mut guest = Guest::new();
    let _client = guest.accept("");
    (0..200).for_each(|_| guest.send(DATA, 0, &[0; 8192]));
    assert_eq!(guest.receive().0, RESET);
}

#[test]
fn bad_and_vanishing_clients_harm_no_other() {
    let mut guest = Guest::new();
    let _silent = UnixStream::connect(&guest.socket.0).unwrap();
    for greeting in [
        "HELLO 7\n",
        "CONNECT -1\n",
        "CONNECT 4294967296\n",
        &"7".repeat(33),
    ] {
        let mut client = UnixStream::connect(&guest.socket.0).unwrap();
        client.write_all(greeting.as_bytes()).unwrap();
        assert_eq!(rest(&mut client), b"");
    }
    drop(guest.accept("bye"));
    assert_eq!(
        [guest.receive(), guest.receive()],
        [(DATA, 0, b"bye".into()), (SHUTDOWN, 3, vec![])]
    );
    let _client = guest.accept("next");
    assert_eq!(guest.receive().2, b"next");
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
    assert_eq!(guest.receive().2, b"later");

    let socket = Scratch::new();
    let mut guest = Guest {
        driver: guest.driver.reborn(
            Vsock::new(
                3,
                Some(vmm_virtio::vsock::Listener::bind(&socket.0).unwrap()),
            )
            .unwrap(),
        ),
        socket,
        ..guest
    };
    assert_eq!(guest.driver.used(2), [0; 4]);
    guest.driver.submit(2, &[In(4)]);
    guest.send(DATA, 0, b"stale");
    assert_eq!(guest.receive().0, RESET);
    let _client = guest.accept("new");
    assert_eq!(guest.receive().2, b"new");
}

#[test]
fn a_connection_past_the_limit_is_reset() {
    if !vmm_rigs::devices::rig::has_many_descriptors() {
        return;
    }
    let (mut guest, (sender, _streams)) = (Guest::new(), std::sync::mpsc::channel());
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
            guest.receive().0,
            if port < 1000 { RESPONSE } else { RESET }
        );
    }
}
