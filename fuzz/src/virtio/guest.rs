//! What a hostile driver can do to any kind of device.

use std::time::Duration;

use vmm_chipset::clock::SECOND;
use vmm_rigs::devices::{
    AVAILABLE_RING, BAR, Descriptor, Driver, ECAM, MMIO, MS, Part, QUEUE_SIZE, RAM, Transport,
    eventually, table,
};
use vmm_virtio::{Model, Virtio};

use crate::chipset::access;
use crate::input::Input;
use crate::json::corrupt;

/// Indirect descriptors, and the event index.
const RING_FEATURES: u64 = (1 << 28) | (1 << 29);
/// The size of each descriptor's buffer.
const BUFFER_SIZE: u64 = 0x4000;
const PAGE: u64 = 0x1000;
const PCI_ADDRESS_PORT: u16 = 0xcf8;

pub struct Request {
    pub queue: usize,
    /// What the device is to read.
    pub bytes: Vec<u8>,
    /// How much it can write.
    pub room: u64,
}

/// What is particular to one kind of device.
pub trait Target<M> {
    /// A request that is mostly well-formed.
    fn request(&self, input: &mut Input) -> Request;
    /// Something that the host does.
    fn act_as_host(&mut self, input: &mut Input, device: &Virtio<M>);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// The device must answer the next request at once, or else ask for a reset.
    Prompt,
    /// It may hold a request back.
    Any,
}

pub struct Guest<M: Model> {
    driver: Driver<M>,
    pace: Pace,
}

impl<M: Model> Guest<M> {
    /// Returns whether the device answered a request.
    pub fn run((model, mut target): (M, impl Target<M>), pace: Pace, input: &mut Input) -> bool {
        let transport = input.pick(&Transport::BOTH);
        let mut guest = Self {
            driver: Driver::start(model, transport),
            pace,
        };
        let mut answered = false;
        for _ in 0..input.below(48) {
            let action = input.below(32);
            // After these the device may rightly be waiting for the driver.
            if action >= 26 {
                guest.pace = Pace::Any;
            }
            let restarts = !guest.driver.device.is_active() && input.flag();
            if restarts {
                guest.driver.initialize();
                continue;
            }
            match action {
                0..20 => {
                    let request = target.request(input);
                    answered |= guest.submit(input, request);
                }
                20..24 => target.act_as_host(input, &guest.driver.device),
                24 => guest.advance(input.pick(&[MS, 2 * SECOND])),
                25 => guest.renegotiate(),
                26..29 => guest.malformed_chain(input),
                _ => guest.access_registers(input),
            }
        }
        guest.wreck(input);
        // This waits for the thread, and so shows one that hangs.
        guest.driver.bus.pause();
        guest.driver.bus.save();
        answered
    }

    fn advance(&self, duration: u64) {
        self.driver.rig.chipset.clock.advance(duration);
    }

    fn queues(&self) -> usize {
        self.driver.device.model.queue_count().into()
    }

    fn used_indices(&self) -> Vec<u16> {
        (0..self.queues())
            .map(|queue| self.driver.used_index(queue))
            .collect()
    }

    /// Gives the device's thread a turn. Returns whether it has used a buffer since the used
    /// indices were `before`.
    fn settle(&self, before: &[u16]) -> bool {
        let has_answered = || self.used_indices() != before;
        let is_done = || has_answered() || !self.driver.device.is_active();
        if self.pace == Pace::Prompt {
            eventually(|| is_done().then_some(()));
        }
        for _ in 0..3 {
            if is_done() {
                break;
            }
            std::thread::sleep(Duration::from_micros(20));
        }
        has_answered()
    }

    /// Makes a request with each direction in two pieces. Returns whether the device answered.
    fn submit(&mut self, input: &mut Input, mut request: Request) -> bool {
        input.damage(&mut request.bytes);
        let room = input.mostly(request.room) % BUFFER_SIZE;
        let (first, second) = request.bytes.split_at(input.index(request.bytes.len() + 1));
        let first_room = input.below(room + 1);
        let mut parts = Vec::new();
        if !request.bytes.is_empty() {
            parts.extend([Part::Out(first), Part::Out(second)]);
        }
        parts.push(Part::In(first_room as u32));
        parts.push(Part::In((room - first_room) as u32));
        let before = self.used_indices();
        self.driver.submit(request.queue, &parts);
        self.settle(&before)
    }

    fn malformed_chain(&mut self, input: &mut Input) {
        let queue = input.index(self.queues());
        let head = input.below(QUEUE_SIZE.into()) as u16;
        let length = 1 + input.below(4) as u16;
        for index in head..head + length {
            let buffer = table(queue) + BUFFER_SIZE * input.below(4);
            let ring = table(queue) + AVAILABLE_RING;
            let address = input.pick(&[buffer, buffer, buffer, ring, RAM - 64]);
            let size = input.pick(&[0, 4, 16, 24, 44, 64, 4096, 1 << 17]);
            let flags = input.below(8) as u16;
            let next = input.mostly(u64::from(index) + 1) as u16;
            let address = input.mostly(address);
            let size = input.mostly(size) as u32;
            self.driver
                .describe(queue, index, Descriptor::new(address, size, flags, next));
        }
        let before = self.used_indices();
        self.driver.offer(queue, input.mostly(head.into()) as u16);
        self.settle(&before);
    }

    fn access_registers(&self, input: &mut Input) {
        const BAR_FLAGS: u64 = 0xf;
        let rig = &self.driver.rig;
        let page = input.below(8);
        let range = match self.driver.transport {
            Transport::Mmio => (MMIO, 0x140),
            Transport::Pci => {
                let bar = rig.read(ECAM + BAR, 4) & !BAR_FLAGS;
                (bar + page * PAGE, 0x48)
            }
        };
        access(input, &rig.chipset.mmio, &[range]);
    }

    /// Saves and restores the device, which the driver is then taken to have given the ring's
    /// optional features.
    fn renegotiate(&self) {
        let bus = &self.driver.bus;
        bus.pause();
        let mut state = serde_json::to_value(bus.save()).unwrap();
        let features = &mut state["devices"][0]["registers"]["driver_features"];
        *features = (features.as_u64().unwrap() ^ RING_FEATURES).into();
        let state = serde_json::from_value(state).unwrap();
        bus.restore(&state).unwrap();
        bus.resume();
    }

    /// What may leave the driver unable to find the device again.
    fn wreck(&self, input: &mut Input) {
        /// The device's configuration space, and the whole bus's.
        const CONFIG_SPACES: [(u64, u64); 2] = [(ECAM, 0x100), (ECAM - 0x8000, 0x10_0000)];
        const SELECT_SLOT_1: u64 = 0x8000_0800;
        let Driver {
            bus, rig, device, ..
        } = &self.driver;
        for _ in 0..input.below(16) {
            match input.below(8) {
                0 | 1 => access(input, &rig.chipset.mmio, &CONFIG_SPACES),
                2 => {
                    let address = input.mostly(SELECT_SLOT_1) | input.number(1);
                    rig.port_out(PCI_ADDRESS_PORT, 4, address);
                }
                3 => access(input, &rig.chipset.ports, &[(PCI_ADDRESS_PORT.into(), 8)]),
                4 => self.access_registers(input),
                5 => {
                    let ring = table(input.index(self.queues())) + AVAILABLE_RING;
                    self.driver.poke(ring + input.below(0x90), input.bytes(4));
                }
                _ => {
                    bus.pause();
                    _ = bus.restore(&corrupt(input, bus.save()));
                    bus.resume();
                }
            }
            self.advance(MS);
            device.wake();
            std::thread::yield_now();
        }
    }
}
