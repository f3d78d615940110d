//! Random TCP connections.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use socket2::SockRef;
use vmm_testkit::namespace::isolated;

use crate::world::{
    HOST, PUBLISHED, SERVED, Version, World, accept, await_acknowledgment, bytes, compare, seeds,
};

/// What every receiver has room for without reading.
const WITHIN_WINDOW: usize = 20_000;

#[derive(Clone, Copy, Debug)]
enum Opening {
    ByGuest(Version),
    /// To this address of the host.
    ByPeer(&'static str),
}

/// What the side that ends first does, after it has written its last bytes.
#[derive(Clone, Copy, Debug)]
enum Ending {
    /// It shuts its direction down, and then gets this many bytes.
    HalfClose(usize),
    /// It closes, and the other goes on writing.
    Close,
    Abort,
    HalfCloseAndAbort,
    /// It closes with a byte unread, which is a reset too.
    CloseUnread,
    /// It aborts while the other writes, who reads only after that has failed.
    Reject,
}

#[derive(Debug)]
struct Case {
    opening: Opening,
    /// The sizes that the two sides send at the same time, round by round.
    rounds: Vec<(usize, usize)>,
    guest_ends_first: bool,
    last_size: usize,
    ending: Ending,
    /// Whether the readers take their time, so that every buffer on the way fills.
    is_slow: bool,
}

fn size(random: &mut Rng) -> usize {
    let bits = random.u32(0..=22);
    random.usize(0..1 << bits)
}

impl Case {
    fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let openings = [
            Opening::ByGuest(Version::V4),
            Opening::ByGuest(Version::V6),
            Opening::ByPeer(random.choice(HOST).unwrap()),
        ];
        let endings = [
            Ending::HalfClose(size(random)),
            Ending::Close,
            Ending::Abort,
            Ending::HalfCloseAndAbort,
            Ending::CloseUnread,
            Ending::Reject,
        ];
        let rounds = 0..random.u32(0..3);
        Self {
            opening: random.choice(openings).unwrap(),
            rounds: rounds.map(|_| (size(random), size(random))).collect(),
            guest_ends_first: random.bool(),
            last_size: size(random),
            ending: random.choice(endings).unwrap(),
            is_slow: random.bool(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum End {
    /// The reader had all that it wanted.
    NotReached,
    Clean,
    Error(ErrorKind),
}

/// What a reader has got.
#[derive(Debug, PartialEq)]
pub struct Reading {
    pub size: usize,
    /// Whether it is what [`bytes`] gives for that size.
    pub is_intact: bool,
    pub end: End,
}

#[derive(Debug, PartialEq)]
enum Observation {
    /// The address that the server saw its client at.
    Client(IpAddr),
    Read(Reading),
    WriteError(ErrorKind),
}

/// Reads up to `limit` bytes.
pub fn read(mut stream: &TcpStream, limit: usize, is_slow: bool) -> Reading {
    let mut received = Vec::new();
    let mut buffer = vec![0; 1 << 16];
    let end = loop {
        let wanted = buffer.len().min(limit - received.len());
        if wanted == 0 {
            break End::NotReached;
        }
        if is_slow {
            thread::sleep(Duration::from_millis(2));
        }
        match stream.read(&mut buffer[..wanted]) {
            Ok(0) => break End::Clean,
            Ok(count) => received.extend_from_slice(&buffer[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => break End::Error(error.kind()),
        }
    };
    Reading {
        size: received.len(),
        is_intact: received == bytes(received.len()),
        end,
    }
}

/// Writes in pieces of odd sizes.
pub fn write(mut stream: &TcpStream, size: usize) {
    let piece = Rng::with_seed(size as u64).usize(1 + size / 500..=1 + size);
    for piece in bytes(size).chunks(piece) {
        stream.write_all(piece).unwrap();
    }
}

fn write_until_error(mut stream: &TcpStream) -> Observation {
    loop {
        if let Err(error) = stream.write_all(&[0; 1000]) {
            return Observation::WriteError(error.kind());
        }
    }
}

/// Resets a connection, once nothing that was written is still in the sender's own kernel.
fn abort(stream: TcpStream) {
    await_acknowledgment(&stream);
    let socket = SockRef::from(&stream);
    socket.set_linger(Some(Duration::ZERO)).unwrap();
}

/// Returns the guest's end, the peer's, and the client's address.
fn open(world: &World, opening: Opening) -> (TcpStream, TcpStream, IpAddr) {
    match opening {
        Opening::ByGuest(version) => {
            let (guest, peer) = world.connection(version);
            let client = peer.peer_addr().unwrap().ip();
            (guest, peer, client)
        }
        Opening::ByPeer(host) => {
            let listener = world.guest.listen(Version::V4.any(), SERVED);
            let address = SocketAddr::new(host.parse().unwrap(), PUBLISHED);
            let peer = world.far.connect(address).unwrap();
            let guest = accept(&listener);
            let client = guest.peer_addr().unwrap().ip();
            (guest, peer, client)
        }
    }
}

fn exchange(ends: [&TcpStream; 2], sizes: (usize, usize), is_slow: bool) -> [Observation; 2] {
    let [one, other] = ends;
    thread::scope(|scope| {
        scope.spawn(|| write(one, sizes.0));
        scope.spawn(|| write(other, sizes.1));
        let there = scope.spawn(|| read(other, sizes.0, is_slow));
        let back = read(one, sizes.1, is_slow);
        [there.join().unwrap(), back].map(Observation::Read)
    })
}

/// The part of the side that ends first.
fn end_first(case: &Case, stream: TcpStream) -> Option<Observation> {
    if let Ending::CloseUnread | Ending::Reject = case.ending {
        stream.peek(&mut [0]).unwrap();
    }
    match case.ending {
        Ending::Reject => write(&stream, case.last_size % WITHIN_WINDOW),
        _ => write(&stream, case.last_size),
    }
    match case.ending {
        Ending::HalfClose(_) => {
            stream.shutdown(Shutdown::Write).unwrap();
            return Some(Observation::Read(read(&stream, usize::MAX, case.is_slow)));
        }
        Ending::Close => {}
        Ending::Abort | Ending::Reject => abort(stream),
        Ending::HalfCloseAndAbort => {
            stream.shutdown(Shutdown::Write).unwrap();
            abort(stream);
        }
        Ending::CloseUnread => await_acknowledgment(&stream),
    }
    None
}

/// The part of the other side.
fn end_second(case: &Case, stream: TcpStream) -> Vec<Observation> {
    let mut observations = Vec::new();
    match case.ending {
        Ending::CloseUnread => write(&stream, 1),
        Ending::Reject => observations.push(write_until_error(&stream)),
        _ => {}
    }
    observations.push(Observation::Read(read(&stream, usize::MAX, case.is_slow)));
    match case.ending {
        Ending::HalfClose(size) => write(&stream, size),
        _ => observations.push(write_until_error(&stream)),
    }
    observations
}

fn run(world: &World, case: &Case) -> Vec<Observation> {
    let (guest, peer, client) = open(world, case.opening);
    let mut observations = vec![Observation::Client(client)];
    for &sizes in &case.rounds {
        observations.extend(exchange([&guest, &peer], sizes, case.is_slow));
    }
    let (first, second) = if case.guest_ends_first {
        (guest, peer)
    } else {
        (peer, guest)
    };
    thread::scope(|scope| {
        let first = scope.spawn(|| end_first(case, first));
        observations.extend(end_second(case, second));
        observations.extend(first.join().unwrap());
    });
    observations
}

#[test]
fn random_connections_go_as_through_the_kernels_nat() {
    isolated(|| compare(seeds(200).map(Case::new), run));
}
