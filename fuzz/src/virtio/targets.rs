//! Each kind of device, with its requests and what its host can do. Each constructor returns the
//! model too.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;

use vmm_rigs::devices::RAM;
use vmm_virtio::balloon::{Balloon, BalloonOptions};
use vmm_virtio::block::{Block, BlockOptions};
use vmm_virtio::entropy::Entropy;
use vmm_virtio::hotplug::Hotplug;
use vmm_virtio::image::Image;
use vmm_virtio::net::{Net, NetOptions};
use vmm_virtio::pmem::{Pmem, PmemFile};
use vmm_virtio::vsock::{Listener, Vsock};
use vmm_virtio::{Limits, Virtio};

use super::guest::{Request, Target};
use crate::input::Input;

impl Request {
    /// One that the device only reads.
    fn sending(queue: usize, bytes: Vec<u8>) -> Self {
        Self {
            queue,
            bytes,
            room: 0,
        }
    }

    /// One that the device only writes.
    fn receiving(queue: usize, room: u64) -> Self {
        Self {
            queue,
            bytes: Vec::new(),
            room,
        }
    }
}

fn image(read_only: bool) -> Image {
    let path = Path::new("image");
    if !path.exists() {
        File::create(path).unwrap().set_len(64 << 10).unwrap();
    }
    Image::open(path, read_only).unwrap()
}

pub struct Disk;

impl Disk {
    pub fn new(input: &mut Input, limits: Limits) -> (Block, Self) {
        let options = BlockOptions {
            read_only: input.one_in(4),
            flush: input.flag(),
            limits,
            ..BlockOptions::default()
        };
        (Block::new(image(options.read_only), options), Self)
    }
}

impl Target<Block> for Disk {
    fn request(&self, input: &mut Input) -> Request {
        const READ: u64 = 0;
        const WRITE: u64 = 1;
        const FLUSH: u64 = 4;
        const GET_ID: u64 = 8;
        const DISCARD: u64 = 11;
        const WRITE_ZEROES: u64 = 13;
        let kind = input.pick(&[READ, WRITE, FLUSH, GET_ID, DISCARD, WRITE_ZEROES]);
        let sector = input.below(130);
        let size = 512 * input.below(4);
        let data = match kind {
            WRITE => vec![7; size as usize],
            DISCARD | WRITE_ZEROES => {
                let segment = input.fields(&[(8, sector), (4, 8), (4, 0)]);
                segment.repeat(input.index(40))
            }
            _ => Vec::new(),
        };
        let header = input.fields(&[(4, kind), (4, 0), (8, sector)]);
        let answer_size = if matches!(kind, READ | GET_ID) {
            size
        } else {
            0
        };
        Request {
            queue: 0,
            bytes: [header, data].concat(),
            room: answer_size + 1,
        }
    }

    fn act_as_host(&mut self, _: &mut Input, device: &Virtio<Block>) {
        device.replace_image(image(device.model.is_read_only()));
    }
}

pub struct Interface {
    peer: UnixDatagram,
}

impl Interface {
    pub fn new(limits: Limits) -> (Net, Self) {
        let (peer, wire) = UnixDatagram::pair().unwrap();
        peer.set_nonblocking(true).unwrap();
        let options = NetOptions {
            receive_limits: limits,
            transmit_limits: limits,
            ..NetOptions::default()
        };
        (Net::on_socket(wire, options).unwrap(), Self { peer })
    }
}

impl Target<Net> for Interface {
    fn request(&self, input: &mut Input) -> Request {
        const RECEIVE: usize = 0;
        const TRANSMIT: usize = 1;
        if input.flag() {
            let mut frame = input.fields(&[(4, 0), (8, 0)]);
            frame.extend(input.bytes(80));
            Request::sending(TRANSMIT, frame)
        } else {
            Request::receiving(RECEIVE, input.pick(&[1526, 12, 64, 0x3fff]))
        }
    }

    fn act_as_host(&mut self, input: &mut Input, _: &Virtio<Net>) {
        if input.flag() {
            _ = self.peer.recv(&mut [0; 64]);
        } else {
            let byte = input.number(1) as u8;
            let size = input.pick(&[100, 0, 11, 1526, 9000, 70_000]);
            _ = self.peer.send(&vec![byte; size]);
        }
    }
}

const GUEST_CID: u32 = 3;
const GUEST_PORT: u32 = 7;
const SERVED_PORT: u64 = 52;

pub struct Sockets {
    server: UnixListener,
    streams: Vec<UnixStream>,
}

impl Sockets {
    pub fn new() -> (Vsock, Self) {
        let server = UnixListener::bind(format!("vsock_{SERVED_PORT}")).unwrap();
        server.set_nonblocking(true).unwrap();
        let listener = Listener::bind(Path::new("vsock")).unwrap();
        let streams = Vec::new();
        (
            Vsock::new(GUEST_CID, Some(listener)).unwrap(),
            Self { server, streams },
        )
    }

    fn greet(&mut self, input: &mut Input) {
        let mut stream = UnixStream::connect("vsock").unwrap();
        let mut greeting = format!("CONNECT {GUEST_PORT}\n").into_bytes();
        input.damage(&mut greeting);
        _ = stream.write(&greeting);
        self.streams.push(stream);
    }
}

impl Target<Vsock> for Sockets {
    fn request(&self, input: &mut Input) -> Request {
        const RECEIVE: usize = 0;
        const TRANSMIT: usize = 1;
        const EVENT: usize = 2;
        const FIRST_HOST_PORT: u64 = (1 << 30) + 1;
        const HOST_CID: u64 = 2;
        const STREAM: u64 = 1;
        const DATA: u64 = 5;
        let port = input.pick(&[SERVED_PORT, FIRST_HOST_PORT, FIRST_HOST_PORT + 1]);
        let op = input.pick(&[1, 2, DATA, DATA, 3, 4, 6, 7]);
        let size = if op == DATA {
            input.pick(&[1, 100, 8000])
        } else {
            0
        };
        let flags = input.below(4);
        let credit = input.pick(&[1 << 16, 0, 3]);
        let header = [
            (8, GUEST_CID.into()),
            (8, HOST_CID),
            (4, GUEST_PORT.into()),
            (4, port),
            (4, size),
            (2, STREAM),
            (2, op),
            (4, flags),
            (4, credit),
            (4, 0),
        ];
        match input.below(8) {
            0..4 => {
                let mut packet = input.fields(&header);
                packet.extend(vec![7; size as usize]);
                Request::sending(TRANSMIT, packet)
            }
            4..7 => Request::receiving(RECEIVE, input.pick(&[4096, 44, 45])),
            _ => Request::receiving(EVENT, 4),
        }
    }

    fn act_as_host(&mut self, input: &mut Input, device: &Virtio<Vsock>) {
        if let Ok((stream, _)) = self.server.accept() {
            self.streams.push(stream);
        }
        for stream in &self.streams {
            stream.set_nonblocking(true).unwrap();
        }
        let which = input.index(self.streams.len().max(1));
        match (input.below(8), self.streams.get_mut(which)) {
            (0 | 1, Some(stream)) => _ = stream.write(&vec![7; input.pick(&[1, 5000, 300_000])]),
            (2, Some(stream)) => _ = stream.read(&mut [0; 9000]),
            (3, Some(stream)) => {
                _ = stream.shutdown(input.pick(&[Shutdown::Write, Shutdown::Read]))
            }
            (4, Some(_)) => drop(self.streams.remove(which)),
            (5, _) => self.streams.extend(device.connect(GUEST_PORT)),
            _ => self.greet(input),
        }
    }
}

pub struct BalloonTarget;

impl BalloonTarget {
    pub fn new() -> (Balloon, Self) {
        let options = BalloonOptions {
            statistics_interval_s: 1,
            free_page_hinting: true,
            free_page_reporting: true,
            ..BalloonOptions::default()
        };
        (Balloon::new(options), Self)
    }
}

impl Target<Balloon> for BalloonTarget {
    fn request(&self, input: &mut Input) -> Request {
        const INFLATE: usize = 0;
        const DEFLATE: usize = 1;
        const STATISTICS: usize = 2;
        const HINTS: usize = 3;
        let queue = input.index(5);
        // Above the queues, and on both sides of the end of RAM.
        let page = 0xc00 + input.below(0x500);
        let small = input.below(20);
        let is_command = queue == HINTS && input.flag();
        let bytes = match queue {
            INFLATE | DEFLATE => input.fields(&[(4, page), (4, page + 1), (4, page + small)]),
            STATISTICS => input.fields(&[(2, small), (8, page)]),
            HINTS if is_command => input.fields(&[(4, small % 4)]),
            _ => return Request::receiving(queue, 0x2000),
        };
        Request::sending(queue, bytes)
    }

    fn act_as_host(&mut self, input: &mut Input, device: &Virtio<Balloon>) {
        match input.below(5) {
            0 => device.start_hinting(input.flag()),
            1 => device.stop_hinting(),
            2 => device.set_target(input.value() as u32),
            3 => device.set_statistics_interval(input.value() as u16),
            _ => drop(device.model.status()),
        }
    }
}

const BLOCK_SIZE: u64 = 2 << 20;

pub struct HotplugTarget;

impl HotplugTarget {
    pub fn new() -> (Hotplug, Self) {
        (Hotplug::new(RAM / 2..RAM, BLOCK_SIZE), Self)
    }
}

impl Target<Hotplug> for HotplugTarget {
    fn request(&self, input: &mut Input) -> Request {
        let kind = input.below(4);
        let address = RAM / 2 + BLOCK_SIZE * input.below(5);
        let count = input.below(4);
        Request {
            queue: 0,
            bytes: input.fields(&[(8, kind), (8, address), (8, count)]),
            room: 10,
        }
    }

    fn act_as_host(&mut self, input: &mut Input, device: &Virtio<Hotplug>) {
        device.request_size(input.mostly(RAM));
    }
}

/// A device whose one request is a word at most, and whose host does nothing.
pub struct Plain;

impl Plain {
    pub fn entropy(limits: Limits) -> (Entropy, Self) {
        (Entropy::new(limits), Self)
    }

    pub fn pmem(input: &mut Input, limits: Limits) -> (Pmem, Self) {
        let read_only = input.flag();
        let file = PmemFile::new(image(read_only), read_only).unwrap();
        (Pmem::new(file, 1 << 32, limits), Self)
    }
}

impl<M> Target<M> for Plain {
    fn request(&self, input: &mut Input) -> Request {
        Request {
            queue: 0,
            bytes: input.fields(&[(4, 0)]),
            room: input.pick(&[4, 64, 0x3fff]),
        }
    }

    fn act_as_host(&mut self, _: &mut Input, _: &Virtio<M>) {}
}
