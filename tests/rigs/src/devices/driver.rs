//! A virtio driver for either transport, written from the specification.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::bus::{Doorbells, Window};
use vmm_sys_util::eventfd::EventFd;
use vmm_virtio::{Model, Virtio, VirtioBus};

use super::rig::{Rig, eventually, through_json};

pub const QUEUE_SIZE: u16 = 64;
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const MMIO: u64 = 0xfec1_0000;
/// Slot 1's configuration space.
const ECAM: u64 = 0xfed0_8000;

pub enum Part<'a> {
    Out(&'a [u8]),
    In(u32),
}

/// A file that is removed at the end of the test.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static COUNT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        let number = COUNT.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        Self(std::env::temp_dir().join(format!("vmm-chipset-{}-{number}", std::process::id())))
    }

    pub fn with(contents: &[u8]) -> Self {
        let scratch = Self::new();
        std::fs::write(&scratch.0, contents).unwrap();
        scratch
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

#[derive(Clone, Copy, Default)]
struct Ring {
    next_descriptor: u16,
    available: u16,
    used: u16,
}

/// An engine that keeps the device's window, and leaves doorbells to the bus.
#[derive(Default)]
struct Engine(OnceLock<Arc<Window>>);

impl Doorbells for Engine {
    fn register(&self, _: u64, _: Option<u32>, _: &EventFd) -> std::io::Result<()> {
        Ok(())
    }

    fn unregister(&self, _: u64, _: Option<u32>, _: &EventFd) -> std::io::Result<()> {
        Ok(())
    }

    fn map_window(&self, address: u64, window: &Arc<Window>) -> std::io::Result<bool> {
        Ok(address == MMIO && self.0.set(window.clone()).is_ok())
    }
}

pub struct Driver<M: Model> {
    pub rig: Rig,
    pub bus: VirtioBus,
    pub device: Arc<Virtio<M>>,
    engine: Arc<Engine>,
    pci: bool,
    rings: Vec<Ring>,
}

/// A queue's descriptor table. Its rings follow at 4 KiB each, and descriptor N's buffer at N + 1
/// times 16 KiB.
pub fn table(queue: usize) -> u64 {
    0x10_0000 + queue as u64 * 0x20_0000
}

impl<M: Model> Driver<M> {
    pub fn attach(rig: Rig, model: M, pci: bool) -> Self {
        let rings = vec![Ring::default(); model.queue_count().into()];
        let engine = Arc::new(Engine::default());
        let mut bus = VirtioBus::new(
            &rig.chipset,
            pci,
            Some(engine.clone()),
            vmm_confine::Confinement::off(),
        );
        let device = bus.attach(model).unwrap();
        Self {
            rig,
            bus,
            device,
            engine,
            pci,
            rings,
        }
    }

    /// Checks that a guest on KVM would read from the MMIO transport what the bus answers.
    #[track_caller]
    fn check_window(&self) {
        let Some(window) = self.engine.0.get() else {
            return assert!(self.pci);
        };
        let agrees = |offset: u32| {
            window.get(offset) == Some(self.rig.read(MMIO + u64::from(offset), 4) as u32)
        };
        eventually(|| (0..0x180).step_by(4).all(agrees).then_some(()));
    }

    /// A running device, which interrupts with vector 0x60. The driver takes every feature of its
    /// kind.
    pub fn start(model: M, pci: bool) -> Self {
        let mut driver = Self::attach(Rig::new(), model, pci);
        driver.bus.resume();
        driver.initialize();
        driver
    }

    /// The same device in a new machine, by way of a saved state. The old one stays paused.
    pub fn reborn(&self, model: M) -> Self {
        self.bus.pause();
        let state = self.bus.save();
        let twin = Self {
            rings: self.rings.clone(),
            ..Self::attach(self.rig.reborn(), model, self.pci)
        };
        twin.bus.restore(&through_json(&state)).unwrap();
        assert_eq!(twin.bus.save(), state);
        twin.check_window();
        twin.bus.resume();
        twin
    }

    /// The offset in configuration space of the first capability that `wanted` accepts.
    fn capability(&self, wanted: impl Fn(u64) -> bool) -> u64 {
        let mut position = self.rig.read(ECAM + 0x34, 1);
        while !wanted(self.rig.read(ECAM + position, 4)) {
            position = self.rig.read(ECAM + position + 1, 1);
            assert_ne!(position, 0);
        }
        ECAM + position
    }

    /// The address of the virtio structure of this type.
    fn structure(&self, kind: u64) -> u64 {
        let capability = self.capability(|header| header & 0xff == 9 && header >> 24 == kind);
        self.rig.read(ECAM + 0x10, 4) + self.rig.read(capability + 8, 4)
    }

    /// A register's address and size, from its offset under MMIO and its offset and size under PCI.
    fn register(&self, (mmio, pci, size): (u64, u64, usize)) -> (u64, usize) {
        if self.pci {
            (self.structure(1) + pci, size)
        } else {
            (MMIO + mmio, 4)
        }
    }

    fn set(&self, register: (u64, u64, usize), value: u64) {
        let (address, size) = self.register(register);
        self.rig.write(address, size, value);
    }

    pub fn status(&self) -> u64 {
        self.check_window();
        let (address, size) = self.register((0x70, 0x14, 1));
        self.rig.read(address, size)
    }

    pub fn initialize(&mut self) {
        self.initialize_with(self.device.model.features());
    }

    /// Resets the device, and starts it with these features of its kind.
    pub fn initialize_with(&mut self, features: u64) {
        let status = |driver: &Self, value| driver.set((0x70, 0x14, 1), value);
        status(self, 0);
        status(self, 3);
        for (select, features) in [(0, features), (1, 1)] {
            self.set((0x24, 0x08, 4), select);
            self.set((0x20, 0x0c, 4), features);
        }
        status(self, 11);
        if self.pci {
            let msix = self.capability(|header| header & 0xff == 0x11);
            let vectors = self.rig.read(ECAM + 0x10, 4) + self.rig.read(msix + 4, 4);
            self.rig.write(vectors, 8, 0xfee0_0000);
            self.rig.write(vectors + 8, 8, 0x60);
            self.rig.write(msix + 2, 2, 0x8000);
            self.set((0, 0x10, 2), 0);
        } else {
            self.rig.route(5, 0x60);
        }
        (0..self.rings.len()).for_each(|queue| self.start_queue(queue));
        status(self, 15);
        assert_eq!(self.status(), 15);
    }

    pub fn start_queue(&mut self, queue: usize) {
        self.rings[queue] = Ring::default();
        self.poke(table(queue), &[0; 0x3000]);
        self.set((0x30, 0x16, 2), queue as u64);
        self.set((0x38, 0x18, 2), QUEUE_SIZE.into());
        (0..3).for_each(|part| {
            self.set(
                (0x80 + part * 0x10, 0x20 + part * 8, 4),
                table(queue) + part * 0x1000,
            )
        });
        self.set((0, 0x1a, 2), 0);
        self.set((0x44, 0x1c, 2), 1);
    }

    pub fn config(&self, offset: u64, size: usize) -> u64 {
        self.check_window();
        self.rig.read(
            if self.pci {
                self.structure(4)
            } else {
                MMIO + 0x100
            } + offset,
            size,
        )
    }

    pub fn poke(&self, address: u64, bytes: &[u8]) {
        self.rig
            .chipset
            .memory
            .mmap()
            .write_slice(bytes, GuestAddress(address))
            .unwrap();
    }

    pub fn peek(&self, address: u64, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        self.rig
            .chipset
            .memory
            .mmap()
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    fn number(&self, address: u64, size: usize) -> u64 {
        vmm_chipset::bus::value_of(&self.peek(address, size))
    }

    pub fn describe(
        &self,
        queue: usize,
        index: u16,
        (address, size, flags, next): (u64, u32, u16, u16),
    ) {
        let bytes = [
            &address.to_le_bytes()[..],
            &size.to_le_bytes(),
            &flags.to_le_bytes(),
            &next.to_le_bytes(),
        ];
        self.poke(table(queue) + 16 * u64::from(index), &bytes.concat());
    }

    /// Makes a chain available, and notifies the device.
    pub fn offer(&mut self, queue: usize, head: u16) {
        let index = self.rings[queue].available;
        self.rings[queue].available = index.wrapping_add(1);
        self.poke(
            table(queue) + 0x1004 + 2 * u64::from(index % QUEUE_SIZE),
            &head.to_le_bytes(),
        );
        self.poke(table(queue) + 0x1002, &index.wrapping_add(1).to_le_bytes());
        self.notify(queue);
    }

    pub fn notify(&self, queue: usize) {
        self.rig.write(
            if self.pci {
                self.structure(2)
            } else {
                MMIO + 0x50
            },
            if self.pci { 2 } else { 4 },
            queue as u64,
        );
    }

    pub fn submit(&mut self, queue: usize, parts: &[Part]) {
        let head = self.rings[queue].next_descriptor;
        for (position, part) in parts.iter().enumerate() {
            let index = self.rings[queue].next_descriptor;
            let (next, address) = (
                (index + 1) % QUEUE_SIZE,
                table(queue) + (u64::from(index) + 1) * 0x4000,
            );
            self.rings[queue].next_descriptor = next;
            let (size, flags) = match *part {
                Part::Out(bytes) => (bytes.len() as u32, 0),
                Part::In(size) => (size, WRITE),
            };
            if let Part::Out(bytes) = part {
                self.poke(address, bytes);
            }
            self.describe(
                queue,
                index,
                (
                    address,
                    size,
                    flags | u16::from(position + 1 < parts.len()),
                    next,
                ),
            );
        }
        self.offer(queue, head);
    }

    /// The used length of the next used chain, and all its writable bytes, if there is one.
    pub fn try_used(&mut self, queue: usize) -> Option<(usize, Vec<u8>)> {
        let (ring, position) = (table(queue) + 0x2000, self.rings[queue].used);
        if self.number(ring + 2, 2) == u64::from(position) {
            return None;
        }
        self.rings[queue].used = position.wrapping_add(1);
        let entry = self.number(ring + 4 + 8 * u64::from(position % QUEUE_SIZE), 8);
        let (mut descriptor, mut bytes) = (table(queue) + 16 * (entry & 0xffff), Vec::new());
        loop {
            let flags = self.number(descriptor + 12, 2) as u16;
            if flags & WRITE != 0 {
                bytes.extend(self.peek(
                    self.number(descriptor, 8),
                    self.number(descriptor + 8, 4) as usize,
                ));
            }
            if flags & NEXT == 0 {
                return Some(((entry >> 32) as usize, bytes));
            }
            descriptor = table(queue) + 16 * self.number(descriptor + 14, 2);
        }
    }

    /// Waits for the next used chain, and returns the bytes that the device says it wrote.
    #[track_caller]
    pub fn used(&mut self, queue: usize) -> Vec<u8> {
        let (size, bytes) = eventually(|| self.try_used(queue));
        bytes[..size].into()
    }

    /// Makes a request, and returns all its writable bytes.
    #[track_caller]
    pub fn call(&mut self, queue: usize, parts: &[Part]) -> Vec<u8> {
        self.submit(queue, parts);
        eventually(|| self.try_used(queue)).1
    }

    #[track_caller]
    pub fn await_interrupt(&self) {
        eventually(|| self.rig.vectors().contains(&0x60).then_some(()));
        self.check_window();
    }
}
