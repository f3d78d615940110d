//! Each virtio device on each transport: its requests, malformed rings, registers, saved states and
//! the host's end.

use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use vmm_chipset::clock::SECOND;
use vmm_virtio::{
    balloon::*, block::*, entropy::*, hotplug::*, image::*, net::*, pmem::*, vsock::*, *,
};

use crate::chipset::access;
use crate::input::Input;
use crate::jail::Jail;
use crate::json::corrupt;
use vmm_rigs::devices::driver::{Driver, Part, QUEUE_SIZE, table};
use vmm_rigs::devices::rig::{MS, RAM, eventually};

const MMIO: u64 = 0xfec1_0000;
/// The device's configuration space under PCI.
const ECAM: u64 = 0xfed0_8000;
const RING_FEATURES: u64 = 3 << 28;

/// A queue, the bytes for the device to read, and the room for it to write.
type Request = (usize, Vec<u8>, u64);

struct Guest<M: Model> {
    driver: Driver<M>,
    pci: bool,
    /// Whether the device must answer the next request at once, or else ask for a reset.
    prompt: bool,
}

impl<M: Model> Guest<M> {
    fn new(input: &mut Input, model: M, prompt: bool) -> Self {
        let pci = input.flag();
        Self {
            driver: Driver::start(model, pci),
            pci,
            prompt,
        }
    }

    fn queues(&self) -> usize {
        self.driver.device.model.queue_count().into()
    }

    fn used(&self) -> Vec<u8> {
        (0..self.queues())
            .flat_map(|queue| self.driver.peek(table(queue) + 0x2002, 2))
            .collect()
    }

    /// Gives the device's thread a turn after `action`. Returns whether it has used a buffer.
    fn settle(&mut self, action: impl FnOnce(&mut Driver<M>)) -> bool {
        let before = self.used();
        action(&mut self.driver);
        let is_done = || self.used() != before || !self.driver.device.is_active();
        if self.prompt {
            eventually(|| is_done().then_some(()));
        }
        (0..3)
            .take_while(|_| !is_done())
            .for_each(|_| std::thread::sleep(Duration::from_micros(20)));
        self.used() != before
    }

    fn submit(&mut self, input: &mut Input, (queue, mut bytes, room): Request) -> bool {
        input.damage(&mut bytes);
        let (room, (first, second)) = (
            input.mostly(room) as u32 % 0x4000,
            bytes.split_at(input.index(bytes.len() + 1)),
        );
        let share = input.below(u64::from(room) + 1) as u32;
        let parts = [
            Part::Out(first),
            Part::Out(second),
            Part::In(share),
            Part::In(room - share),
        ];
        self.settle(|driver| driver.submit(queue, &parts[if bytes.is_empty() { 2 } else { 0 }..]))
    }

    fn malformed_chain(&mut self, input: &mut Input) {
        let (queue, head) = (
            input.index(self.queues()),
            input.below(QUEUE_SIZE.into()) as u16,
        );
        for index in head..head + 1 + input.below(4) as u16 {
            let buffer = table(queue) + 0x4000 * input.below(4);
            let address = input.pick(&[buffer, buffer, buffer, table(queue) + 0x1000, RAM - 64]);
            let size = input.pick(&[0, 4, 16, 24, 44, 64, 4096, 1 << 17]);
            let (flags, next) = (
                input.below(8) as u16,
                input.mostly(u64::from(index) + 1) as u16,
            );
            self.driver.describe(
                queue,
                index,
                (
                    input.mostly(address),
                    input.mostly(size) as u32,
                    flags,
                    next,
                ),
            );
        }
        self.settle(|driver| driver.offer(queue, input.mostly(head.into()) as u16));
    }

    fn access_registers(&self, input: &mut Input) {
        let rig = &self.driver.rig;
        let page = (rig.read(ECAM + 0x10, 4) & !15) + 0x1000 * input.below(8);
        access(
            input,
            &rig.chipset.mmio,
            &[if self.pci {
                (page, 0x48)
            } else {
                (MMIO, 0x140)
            }],
        );
    }

    /// Saves and restores the device, which the driver is then taken to have given the ring's
    /// optional features.
    fn renegotiate(&self) {
        let bus = &self.driver.bus;
        bus.pause();
        let mut state = serde_json::to_value(bus.save()).unwrap();
        let features = &mut state["devices"][0]["registers"]["driver_features"];
        *features = (features.as_u64().unwrap() ^ RING_FEATURES).into();
        bus.restore(&serde_json::from_value(state).unwrap())
            .unwrap();
        bus.resume();
    }

    /// What may leave the driver unable to find the device again.
    fn wreck(&mut self, input: &mut Input) {
        let (
            Driver {
                bus, rig, device, ..
            },
            queues,
        ) = (&self.driver, self.queues());
        for _ in 0..input.below(16) {
            match input.below(8) {
                0 | 1 => access(
                    input,
                    &rig.chipset.mmio,
                    &[(ECAM, 0x100), (ECAM - 0x8000, 0x10_0000)],
                ),
                2 => rig.port_out(0xcf8, 4, input.mostly(0x8000_0800) | input.number(1)),
                3 => access(input, &rig.chipset.ports, &[(0xcf8, 8)]),
                4 => self.access_registers(input),
                5 => self.driver.poke(
                    table(input.index(queues)) + 0x1000 + input.below(0x90),
                    input.bytes(4),
                ),
                _ => {
                    bus.pause();
                    _ = bus.restore(&corrupt(input, bus.save()));
                    bus.resume();
                }
            }
            rig.chipset.clock.advance(MS);
            device.wake();
            std::thread::yield_now();
        }
    }

    /// Returns whether the device answered a request.
    fn run(
        mut self,
        input: &mut Input,
        request: impl Fn(&mut Input) -> Request,
        mut host: impl FnMut(&mut Input, &Virtio<M>),
    ) -> bool {
        let mut answered = false;
        for _ in 0..input.below(48) {
            let action = input.below(32);
            self.prompt &= action < 26;
            match action {
                _ if !self.driver.device.is_active() && input.flag() => self.driver.initialize(),
                0..20 => {
                    let request = request(input);
                    answered |= self.submit(input, request);
                }
                20..24 => host(input, &self.driver.device),
                24 => self
                    .driver
                    .rig
                    .chipset
                    .clock
                    .advance(input.pick(&[MS, 2 * SECOND])),
                25 => self.renegotiate(),
                26..29 => self.malformed_chain(input),
                _ => self.access_registers(input),
            }
        }
        self.wreck(input);
        // This waits for the thread, and so shows one that hangs.
        self.driver.bus.pause();
        self.driver.bus.save();
        answered
    }
}

fn limits(input: &mut Input) -> Limits {
    let mut rate = || {
        Some(Rate {
            size: input.value(),
            one_time_burst: input.value(),
            refill_time_ms: input.value(),
        })
    };
    Limits {
        bandwidth: rate(),
        ops: rate(),
    }
}

fn block(input: &mut Input, limits: Limits, prompt: bool) -> bool {
    let options = BlockOptions {
        read_only: input.one_in(4),
        flush: input.flag(),
        limits,
        ..Default::default()
    };
    let request = |input: &mut Input| {
        let (kind, sector, size) = (
            input.pick(&[0, 1, 4, 8, 11, 13]),
            input.below(130),
            512 * input.below(4),
        );
        let data = match kind {
            1 => vec![7; size as usize],
            11 | 13 => input
                .fields(&[(8, sector), (4, 8), (4, 0)])
                .repeat(input.index(40)),
            _ => Vec::new(),
        };
        (
            0,
            [input.fields(&[(4, kind), (4, 0), (8, sector)]), data].concat(),
            if kind % 8 == 0 { size + 1 } else { 1 },
        )
    };
    let guest = Guest::new(
        input,
        Block::new(Image::open(Path::new("image"), false).unwrap(), options),
        prompt,
    );
    guest.run(input, request, |_, device| {
        device.replace_image(Image::open(Path::new("image"), false).unwrap())
    })
}

fn net(input: &mut Input, limits: Limits) -> bool {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    ours.set_nonblocking(true).unwrap();
    let options = NetOptions {
        receive_limits: limits,
        transmit_limits: limits,
        ..Default::default()
    };
    let request = |input: &mut Input| match input.flag() {
        true => (
            1,
            [input.fields(&[(4, 0), (8, 0)]), input.bytes(80).into()].concat(),
            0,
        ),
        false => (0, Vec::new(), input.pick(&[1526, 12, 64, 0x3fff])),
    };
    let host = |input: &mut Input, _: &Virtio<Net>| match input.flag() {
        true => _ = ours.recv(&mut [0; 64]),
        false => {
            _ = ours.send(&vec![
                input.number(1) as u8;
                input.pick(&[100, 0, 11, 1526, 9000, 70_000])
            ])
        }
    };
    Guest::new(input, Net::on_socket(theirs, options).unwrap(), false).run(input, request, host)
}

fn vsock(input: &mut Input) -> bool {
    const FIRST_HOST_PORT: u64 = (1 << 30) + 1;
    let (listener, mut streams) = (UnixListener::bind("vsock_52").unwrap(), Vec::new());
    listener.set_nonblocking(true).unwrap();
    let request = |input: &mut Input| {
        let (port, op) = (
            input.pick(&[52, FIRST_HOST_PORT, FIRST_HOST_PORT + 1]),
            input.pick(&[1, 2, 5, 5, 3, 4, 6, 7]),
        );
        let data = vec![
            7;
            if op == 5 {
                input.pick(&[1, 100, 8000])
            } else {
                0
            }
        ];
        let (flags, credit) = (input.below(4), input.pick(&[1 << 16, 0, 3]));
        let header = [
            (8, 3),
            (8, 2),
            (4, 7),
            (4, port),
            (4, data.len() as u64),
            (2, 1),
            (2, op),
            (4, flags),
        ];
        match input.below(8) {
            0..4 => (
                1,
                [
                    input.fields(&header),
                    input.fields(&[(4, credit), (4, 0)]),
                    data,
                ]
                .concat(),
                0,
            ),
            4..7 => (0, Vec::new(), input.pick(&[4096, 44, 45])),
            _ => (2, Vec::new(), 4),
        }
    };
    let host = |input: &mut Input, device: &Virtio<Vsock>| {
        streams.extend(listener.accept().map(|(stream, _)| stream));
        streams
            .iter()
            .for_each(|stream| stream.set_nonblocking(true).unwrap());
        let which = input.index(streams.len().max(1));
        match (input.below(8), streams.get_mut(which)) {
            (0 | 1, Some(stream)) => _ = stream.write(&vec![7; input.pick(&[1, 5000, 300_000])]),
            (2, Some(stream)) => _ = stream.read(&mut [0; 9000]),
            (3, Some(stream)) => {
                _ = stream
                    .shutdown(input.pick(&[std::net::Shutdown::Write, std::net::Shutdown::Read]))
            }
            (4, Some(_)) => drop(streams.remove(which)),
            (5, _) => streams.extend(device.connect(7)),
            _ => {
                let (mut stream, mut greeting) = (
                    UnixStream::connect("vsock").unwrap(),
                    b"CONNECT 7\n".to_vec(),
                );
                input.damage(&mut greeting);
                _ = stream.write(&greeting);
                streams.push(stream);
            }
        }
    };
    Guest::new(
        input,
        Vsock::new(3, Some(Listener::bind(Path::new("vsock")).unwrap())).unwrap(),
        false,
    )
    .run(input, request, host)
}

fn balloon(input: &mut Input) -> bool {
    let options = BalloonOptions {
        statistics_interval_s: 1,
        free_page_hinting: true,
        free_page_reporting: true,
        ..Default::default()
    };
    let request = |input: &mut Input| {
        let (queue, page, small) = (input.index(5), 0xc00 + input.below(0x500), input.below(20));
        match queue {
            0 | 1 => (
                queue,
                input.fields(&[(4, page), (4, page + 1), (4, page + small)]),
                0,
            ),
            2 => (queue, input.fields(&[(2, small), (8, page)]), 0),
            3 if input.flag() => (queue, input.fields(&[(4, small % 4)]), 0),
            _ => (queue, Vec::new(), 0x2000),
        }
    };
    let host = |input: &mut Input, device: &Virtio<Balloon>| match input.below(5) {
        0 => device.start_hinting(input.flag()),
        1 => device.stop_hinting(),
        2 => device.set_target(input.value() as u32),
        3 => device.set_statistics_interval(input.value() as u16),
        _ => drop(device.model.status()),
    };
    Guest::new(input, Balloon::new(options), false).run(input, request, host)
}

fn hotplug(input: &mut Input) -> bool {
    const BLOCK: u64 = 2 << 20;
    let request = |input: &mut Input| {
        let (kind, address, count) = (
            input.below(4),
            RAM / 2 + BLOCK * input.below(5),
            input.below(4),
        );
        (0, input.fields(&[(8, kind), (8, address), (8, count)]), 10)
    };
    let guest = Guest::new(input, Hotplug::new(RAM / 2..RAM, BLOCK), true);
    guest.run(input, request, |input, device| {
        device.request_size(input.mostly(RAM))
    })
}

fn body(input: &mut Input) -> bool {
    std::fs::File::create("image")
        .and_then(|file| file.set_len(64 << 10))
        .unwrap();
    let (kind, prompt) = (input.below(12), !input.one_in(4));
    let limits = if prompt {
        Limits::default()
    } else {
        limits(input)
    };
    let plain = |input: &mut Input| (0, input.fields(&[(4, 0)]), input.pick(&[4, 64, 0x3fff]));
    match kind {
        0 | 1 => block(input, limits, prompt),
        2 | 3 => net(input, limits),
        4..7 => vsock(input),
        7 | 8 => balloon(input),
        9 => hotplug(input),
        10 => Guest::new(input, Entropy::new(limits), prompt).run(input, plain, |_, _| ()),
        _ => {
            let pmem = Pmem::new(
                PmemFile::new(
                    Image::open(Path::new("image"), false).unwrap(),
                    input.flag(),
                )
                .unwrap(),
                1 << 32,
                limits,
            );
            Guest::new(input, pmem, prompt).run(input, plain, |_, _| ())
        }
    }
}

/// Returns whether the device answered a request.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
