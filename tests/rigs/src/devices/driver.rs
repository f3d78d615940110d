//! A virtio driver for either transport, written from the specification.

use std::io;
use std::sync::{Arc, OnceLock};

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::bus::{Doorbells, Window};
use vmm_confine::Confinement;
use vmm_sys_util::eventfd::EventFd;
use vmm_virtio::{Model, Virtio, VirtioBus};
use zerocopy::{FromBytes, IntoBytes};

use super::rig::{Rig, eventually, through_json};
use super::ring::*;
use super::transport::*;

// The device status (2.1).
const ACKNOWLEDGE: u64 = 1;
const DRIVER: u64 = 2;
const DRIVER_OK: u64 = 4;
const FEATURES_OK: u64 = 8;
/// The status of a device that has been started.
pub const RUNNING: u64 = ACKNOWLEDGE | DRIVER | FEATURES_OK | DRIVER_OK;

/// `VIRTIO_F_VERSION_1`, in the second word of the features.
const VERSION_1: u64 = 1;
const VECTOR: u8 = 0x60;

/// An engine that keeps the device's window, and leaves doorbells to the bus.
#[derive(Default)]
struct Engine {
    window: OnceLock<Arc<Window>>,
}

impl Doorbells for Engine {
    fn register(&self, _: u64, _: Option<u32>, _: &EventFd) -> io::Result<()> {
        Ok(())
    }

    fn unregister(&self, _: u64, _: Option<u32>, _: &EventFd) -> io::Result<()> {
        Ok(())
    }

    fn map_window(&self, address: u64, window: &Arc<Window>) -> io::Result<bool> {
        if address != MMIO {
            return Ok(false);
        }
        let kept = self.window.set(window.clone());
        Ok(kept.is_ok())
    }
}

/// A machine with one virtio device, and the guest's driver for it.
pub struct Driver<M: Model> {
    /// The machine.
    pub rig: Rig,
    /// The bus that has the device.
    pub bus: VirtioBus,
    /// The host's handle on the device.
    pub device: Arc<Virtio<M>>,
    /// How the driver reaches it.
    pub transport: Transport,
    engine: Arc<Engine>,
    positions: Vec<Position>,
}

impl<M: Model> Driver<M> {
    /// A device that is paused, and that the driver has not touched.
    pub fn attach(rig: Rig, model: M, transport: Transport) -> Self {
        Self::attach_under(Confinement::off(), rig, model, transport)
    }

    fn attach_under(confinement: Confinement, rig: Rig, model: M, transport: Transport) -> Self {
        let positions = vec![Position::default(); model.queue_count().into()];
        let engine = Arc::new(Engine::default());
        let pci = transport == Transport::Pci;
        let kind = match pci {
            true => vmm_virtio::Transport::Pci,
            false => vmm_virtio::Transport::Mmio,
        };
        let mut bus = VirtioBus::new(&rig.chipset, kind, Some(engine.clone()), confinement);
        let device = bus.attach(model).unwrap();
        Self {
            rig,
            bus,
            device,
            transport,
            engine,
            positions,
        }
    }

    /// A running device. The driver takes every feature of its kind.
    pub fn start(model: M, transport: Transport) -> Self {
        Self::start_under(Confinement::off(), model, transport)
    }

    /// The same, with its thread confined so.
    pub fn start_under(confinement: Confinement, model: M, transport: Transport) -> Self {
        let mut driver = Self::attach_under(confinement, Rig::new(), model, transport);
        driver.bus.resume();
        driver.initialize();
        driver
    }

    /// The same device in a new machine, by way of a saved state. The old one stays paused.
    pub fn reborn(&self, model: M) -> Self {
        self.bus.pause();
        let state = self.bus.save();
        let mut twin = Self::attach(self.rig.reborn(), model, self.transport);
        twin.positions.clone_from(&self.positions);
        twin.bus.restore(&through_json(&state)).unwrap();
        assert_eq!(twin.bus.save(), state);
        twin.check_window();
        twin.bus.resume();
        twin
    }

    /// Checks that a guest on KVM would read from the MMIO transport what the bus answers.
    #[track_caller]
    fn check_window(&self) {
        /// The registers, and the longest configuration space.
        const SIZE: u32 = 0x180;
        let Some(window) = self.engine.window.get() else {
            assert_eq!(self.transport, Transport::Pci);
            return;
        };
        let agrees = |offset: u32| {
            let from_bus = self.rig.read(MMIO + u64::from(offset), 4) as u32;
            window.get(offset) == Some(from_bus)
        };
        eventually(|| (0..SIZE).step_by(4).all(agrees).then_some(()));
    }

    fn set(&self, register: Register, value: u64) {
        self.transport.write(&self.rig, register, value);
    }

    /// The device status.
    pub fn status(&self) -> u64 {
        self.check_window();
        self.transport.read(&self.rig, STATUS)
    }

    /// Resets the device, and starts it with every feature of its kind.
    pub fn initialize(&mut self) {
        self.initialize_with(self.device.model.features());
    }

    /// Resets the device, and starts it with these features of its kind (3.1.1).
    pub fn initialize_with(&mut self, features: u64) {
        self.set(STATUS, 0);
        self.set(STATUS, ACKNOWLEDGE | DRIVER);
        for (select, word) in [(0, features), (1, VERSION_1)] {
            self.set(DRIVER_FEATURE_SELECT, select);
            self.set(DRIVER_FEATURES, word);
        }
        self.set(STATUS, ACKNOWLEDGE | DRIVER | FEATURES_OK);
        self.transport.route_interrupts(&self.rig, VECTOR);
        for queue in 0..self.positions.len() {
            self.start_queue(queue);
        }
        self.set(STATUS, RUNNING);
        assert_eq!(self.status(), RUNNING);
    }

    /// Gives the device a queue that is empty.
    pub fn start_queue(&mut self, queue: usize) {
        self.positions[queue] = Position::default();
        self.poke(table(queue), &[0; QUEUE_BYTES]);
        self.set(QUEUE_SELECT, queue as u64);
        self.set(QUEUE_NUM, QUEUE_SIZE.into());
        self.set(QUEUE_DESC, table(queue));
        self.set(QUEUE_DRIVER, table(queue) + AVAILABLE_RING);
        self.set(QUEUE_DEVICE, table(queue) + USED_RING);
        self.transport.route_selected_queue(&self.rig);
        self.set(QUEUE_READY, 1);
    }

    /// Reads a field of the configuration space.
    pub fn config(&self, offset: u64, size: usize) -> u64 {
        self.check_window();
        let start = self.transport.config(&self.rig);
        self.rig.read(start + offset, size)
    }

    /// Writes to the guest's memory.
    pub fn poke(&self, address: u64, bytes: &[u8]) {
        let memory = self.rig.chipset.memory.mmap();
        memory.write_slice(bytes, GuestAddress(address)).unwrap();
    }

    /// Reads from the guest's memory.
    pub fn peek(&self, address: u64, size: usize) -> Vec<u8> {
        let memory = self.rig.chipset.memory.mmap();
        let mut bytes = vec![0; size];
        memory
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    fn load<T: FromBytes>(&self, address: u64) -> T {
        T::read_from_bytes(&self.peek(address, size_of::<T>())).unwrap()
    }

    /// Writes a descriptor into a table that starts at any address.
    pub fn describe_at(&self, table: u64, index: u16, descriptor: Descriptor) {
        self.poke(descriptor_address(table, index), descriptor.as_bytes());
    }

    /// Writes a descriptor into a queue's table.
    pub fn describe(&self, queue: usize, index: u16, descriptor: Descriptor) {
        self.describe_at(table(queue), index, descriptor);
    }

    /// Makes a chain available, and notifies the device.
    pub fn offer(&mut self, queue: usize, head: u16) {
        let ring = table(queue) + AVAILABLE_RING;
        let index = self.positions[queue].available;
        let entry = ring + ENTRIES + 2 * u64::from(index % QUEUE_SIZE);
        let next = index.wrapping_add(1);
        self.positions[queue].available = next;
        self.poke(entry, &head.to_le_bytes());
        self.poke(ring + INDEX, &next.to_le_bytes());
        self.notify(queue);
    }

    /// Tells the device to look at a queue.
    pub fn notify(&self, queue: usize) {
        self.transport.notify(&self.rig, queue);
    }

    /// Makes a request, and does not wait for it.
    pub fn submit(&mut self, queue: usize, parts: &[Part]) {
        let head = self.positions[queue].next_descriptor;
        let mut index = head;
        for (number, part) in (1..).zip(parts) {
            let address = buffer(queue, index);
            let next = (index + 1) % QUEUE_SIZE;
            let mut descriptor = match *part {
                Part::Out(bytes) => {
                    self.poke(address, bytes);
                    Descriptor::new(address, bytes.len() as u32, 0, next)
                }
                Part::In(size) => Descriptor::new(address, size, WRITE, next),
            };
            if number < parts.len() {
                descriptor.flags |= NEXT;
            }
            self.describe(queue, index, descriptor);
            index = next;
        }
        self.positions[queue].next_descriptor = index;
        self.offer(queue, head);
    }

    /// How many requests the device has ever returned to a queue, modulo 2^16.
    pub fn used_index(&self, queue: usize) -> u16 {
        self.load(table(queue) + USED_RING + INDEX)
    }

    /// The next request that the device has returned, if there is one.
    pub fn try_used(&mut self, queue: usize) -> Option<Answer> {
        let position = self.positions[queue].used;
        if self.used_index(queue) == position {
            return None;
        }
        self.positions[queue].used = position.wrapping_add(1);
        let offset = size_of::<UsedElement>() as u64 * u64::from(position % QUEUE_SIZE);
        let element: UsedElement = self.load(table(queue) + USED_RING + ENTRIES + offset);
        Some(Answer {
            length: element.len as usize,
            writable: self.writable_bytes(queue, element.id as u16),
        })
    }

    fn writable_bytes(&self, queue: usize, head: u16) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut index = head;
        loop {
            let descriptor: Descriptor = self.load(descriptor_address(table(queue), index));
            if descriptor.flags & WRITE != 0 {
                bytes.extend(self.peek(descriptor.addr, descriptor.len as usize));
            }
            if descriptor.flags & NEXT == 0 {
                return bytes;
            }
            index = descriptor.next;
        }
    }

    /// Waits until the device returns a request, or until it needs a reset.
    #[track_caller]
    pub fn used_unless_broken(&mut self, queue: usize) -> Option<Answer> {
        eventually(|| {
            let answer = self.try_used(queue);
            let is_over = answer.is_some() || !self.device.is_active();
            is_over.then_some(answer)
        })
    }

    /// Waits for the next used chain, and returns the bytes that the device says it wrote.
    #[track_caller]
    pub fn used(&mut self, queue: usize) -> Vec<u8> {
        let answer = eventually(|| self.try_used(queue));
        answer.written().into()
    }

    /// Makes a request, and returns all its writable bytes.
    #[track_caller]
    pub fn call(&mut self, queue: usize, parts: &[Part]) -> Vec<u8> {
        self.submit(queue, parts);
        eventually(|| self.try_used(queue)).writable
    }

    /// Waits until the device has interrupted.
    #[track_caller]
    pub fn await_interrupt(&self) {
        eventually(|| self.rig.vectors().contains(&VECTOR).then_some(()));
        self.check_window();
    }
}

fn descriptor_address(table: u64, index: u16) -> u64 {
    table + size_of::<Descriptor>() as u64 * u64::from(index)
}
