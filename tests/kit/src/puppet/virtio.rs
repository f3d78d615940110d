//! The least driver of a virtio device, after virtio 1.2. Each queue has one request at a time.

use super::Width::{Byte, Long, Quad, Word};
use super::{FIRST_VECTOR, Puppet};
use crate::until;

const VERSION_1: u64 = 1 << 32;
const RESET: u64 = 0;
/// ACKNOWLEDGE, DRIVER and FEATURES_OK.
const FEATURES_OK: u64 = 0b1011;
const DRIVER_OK: u64 = 0b100;
const QUEUE_SIZE: u64 = 8;
const DESCRIPTOR_NEXT: u16 = 1;
const DESCRIPTOR_WRITE: u16 = 2;

/// The registers of 4.2.2, and where the monitor puts its devices.
mod mmio {
    pub const FIRST_DEVICE: u64 = 0xfec1_0000;
    pub const DEVICE_SIZE: u64 = 0x1000;
    pub const LINES: [u64; 11] = [5, 6, 7, 10, 11, 12, 13, 14, 15, 16, 17];
    pub const IOAPIC_SELECT: u64 = 0xfec0_0000;
    pub const IOAPIC_WINDOW: u64 = 0xfec0_0010;
    pub const IOAPIC_REDIRECTIONS: u64 = 0x10;

    pub const DEVICE_ID: u64 = 0x08;
    pub const DRIVER_FEATURES: u64 = 0x20;
    pub const DRIVER_FEATURES_SEL: u64 = 0x24;
    pub const QUEUE_SEL: u64 = 0x30;
    pub const QUEUE_NUM: u64 = 0x38;
    pub const QUEUE_READY: u64 = 0x44;
    pub const QUEUE_NOTIFY: u64 = 0x50;
    pub const INTERRUPT_ACK: u64 = 0x64;
    pub const STATUS: u64 = 0x70;
    pub const QUEUE_DESC: u64 = 0x80;
    pub const QUEUE_DRIVER: u64 = 0x90;
    pub const QUEUE_DEVICE: u64 = 0xa0;
    pub const CONFIG: u64 = 0x100;
}

/// The fields of 4.1.4.3, and the places that the first release's capabilities name. A restored
/// guest does not read those again.
mod pci {
    pub const ECAM: u64 = 0xfed0_0000;
    pub const SLOT_SIZE: u64 = 1 << 15;
    pub const DEVICE_ID: u64 = 0x02;
    pub const FIRST_DEVICE_ID: u64 = 0x1040;
    pub const COMMAND: u64 = 0x04;
    pub const MEMORY_AND_BUS_MASTER: u64 = 0b110;
    pub const BAR: u64 = 0x10;
    pub const MSIX_CONTROL: u64 = 0x42;
    pub const MSIX_ENABLE: u64 = 1 << 15;
    /// Where the driver moves the BARs, which is not where they start out.
    pub const FIRST_BAR: u64 = 0xd000_0000;
    pub const BAR_SIZE: u64 = 0x8000;

    pub const DRIVER_FEATURE_SELECT: u64 = 0x08;
    pub const DRIVER_FEATURE: u64 = 0x0c;
    pub const DEVICE_STATUS: u64 = 0x14;
    pub const QUEUE_SELECT: u64 = 0x16;
    pub const QUEUE_SIZE: u64 = 0x18;
    pub const QUEUE_MSIX_VECTOR: u64 = 0x1a;
    pub const QUEUE_ENABLE: u64 = 0x1c;
    pub const QUEUE_DESC: u64 = 0x20;
    pub const QUEUE_DRIVER: u64 = 0x28;
    pub const QUEUE_DEVICE: u64 = 0x30;
    pub const NOTIFY: u64 = 0x1000;
    pub const CONFIG: u64 = 0x3000;
    pub const MSIX_ADDRESS: u64 = 0x6000;
    pub const MSIX_DATA: u64 = 0x6008;
    pub const MSIX_MASK: u64 = 0x600c;
    pub const LOCAL_APIC: u64 = 0xfee0_0000;
}

/// How the guest reaches its devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    /// With an interrupt line each.
    Mmio,
    /// With MSI-X.
    Pci,
}

/// A device, by its place on the bus.
#[derive(Clone, Copy)]
pub(super) struct Device {
    pub transport: Transport,
    pub index: u8,
}

/// A queue, and where it and its two buffers are in the guest's memory.
#[derive(Clone, Copy)]
pub(super) struct Queue {
    device: Device,
    number: u64,
    descriptors: u64,
    available: u64,
    used: u64,
    request: u64,
    reply: u64,
}

impl Device {
    fn vector(self) -> u8 {
        FIRST_VECTOR + self.index
    }

    fn registers(self) -> u64 {
        let index = u64::from(self.index);
        match self.transport {
            Transport::Mmio => mmio::FIRST_DEVICE + index * mmio::DEVICE_SIZE,
            Transport::Pci => pci::FIRST_BAR + index * pci::BAR_SIZE,
        }
    }

    /// The host bridge has slot 0.
    fn pci_function(self) -> u64 {
        pci::ECAM + (u64::from(self.index) + 1) * pci::SLOT_SIZE
    }

    /// The address of its configuration space.
    pub fn config(self) -> u64 {
        match self.transport {
            Transport::Mmio => self.registers() + mmio::CONFIG,
            Transport::Pci => self.registers() + pci::CONFIG,
        }
    }

    pub fn id(self, guest: &mut Puppet) -> u64 {
        match self.transport {
            Transport::Mmio => guest.read(self.registers() + mmio::DEVICE_ID, Long),
            Transport::Pci => {
                guest.read(self.pci_function() + pci::DEVICE_ID, Word) - pci::FIRST_DEVICE_ID
            }
        }
    }

    pub fn queue(self, number: u64) -> Queue {
        const FIRST_QUEUE: u64 = 0x20_0000;
        const MOST_QUEUES: u64 = 4;
        const ROOM: u64 = 0x4000;
        let start = FIRST_QUEUE + (u64::from(self.index) * MOST_QUEUES + number) * ROOM;
        Queue {
            device: self,
            number,
            descriptors: start,
            available: start + 0x100,
            used: start + 0x200,
            request: start + 0x1000,
            reply: start + 0x2000,
        }
    }

    /// Takes the device through a reset to DRIVER_OK.
    pub fn start(self, guest: &mut Puppet, features: u64, queues: u64) {
        let features = features | VERSION_1;
        let halves = [features & 0xffff_ffff, features >> 32];
        match self.transport {
            Transport::Mmio => self.start_on_mmio(guest, halves, queues),
            Transport::Pci => self.start_on_pci(guest, halves, queues),
        }
    }

    fn start_on_mmio(self, guest: &mut Puppet, features: [u64; 2], queues: u64) {
        let redirection = mmio::IOAPIC_REDIRECTIONS + 2 * mmio::LINES[usize::from(self.index)];
        guest.write(mmio::IOAPIC_SELECT, Long, redirection);
        guest.write(mmio::IOAPIC_WINDOW, Long, self.vector().into());

        let mut set = |register, value| guest.write(self.registers() + register, Long, value);
        set(mmio::STATUS, RESET);
        for (select, half) in (0..).zip(features) {
            set(mmio::DRIVER_FEATURES_SEL, select);
            set(mmio::DRIVER_FEATURES, half);
        }
        set(mmio::STATUS, FEATURES_OK);
        for queue in (0..queues).map(|number| self.queue(number)) {
            set(mmio::QUEUE_SEL, queue.number);
            set(mmio::QUEUE_NUM, QUEUE_SIZE);
            set(mmio::QUEUE_DESC, queue.descriptors);
            set(mmio::QUEUE_DRIVER, queue.available);
            set(mmio::QUEUE_DEVICE, queue.used);
            set(mmio::QUEUE_READY, 1);
        }
        set(mmio::STATUS, FEATURES_OK | DRIVER_OK);
    }

    fn start_on_pci(self, guest: &mut Puppet, features: [u64; 2], queues: u64) {
        let function = self.pci_function();
        guest.write(function + pci::BAR, Long, self.registers());
        guest.write(function + pci::COMMAND, Word, pci::MEMORY_AND_BUS_MASTER);
        guest.write(function + pci::MSIX_CONTROL, Word, pci::MSIX_ENABLE);

        let mut set = |field, width, value| guest.write(self.registers() + field, width, value);
        set(pci::DEVICE_STATUS, Byte, RESET);
        set(pci::MSIX_ADDRESS, Long, pci::LOCAL_APIC);
        set(pci::MSIX_DATA, Long, self.vector().into());
        set(pci::MSIX_MASK, Long, 0);
        for (select, half) in (0..).zip(features) {
            set(pci::DRIVER_FEATURE_SELECT, Long, select);
            set(pci::DRIVER_FEATURE, Long, half);
        }
        set(pci::DEVICE_STATUS, Byte, FEATURES_OK);
        for queue in (0..queues).map(|number| self.queue(number)) {
            set(pci::QUEUE_SELECT, Word, queue.number);
            set(pci::QUEUE_SIZE, Word, QUEUE_SIZE);
            set(pci::QUEUE_MSIX_VECTOR, Word, 0);
            set(pci::QUEUE_DESC, Long, queue.descriptors);
            set(pci::QUEUE_DRIVER, Long, queue.available);
            set(pci::QUEUE_DEVICE, Long, queue.used);
            set(pci::QUEUE_ENABLE, Word, 1);
        }
        set(pci::DEVICE_STATUS, Byte, FEATURES_OK | DRIVER_OK);
    }
}

/// The offset of `idx` in both rings.
const RING_INDEX: u64 = 2;

/// The `virtq_desc` of 2.7.5, whose `next` is always the second descriptor.
fn descriptor(address: u64, length: usize, flags: u16) -> Vec<u8> {
    let mut bytes = address.to_le_bytes().to_vec();
    bytes.extend(u32::try_from(length).unwrap().to_le_bytes());
    bytes.extend(flags.to_le_bytes());
    bytes.extend(1u16.to_le_bytes());
    bytes
}

impl Queue {
    /// Offers a request, room for a reply, or both. Every entry of the ring names descriptor 0.
    pub fn offer(self, guest: &mut Puppet, request: &[u8], reply_size: usize) {
        guest.write_bytes(self.request, request);
        let mut chain = Vec::new();
        if !request.is_empty() {
            let flags = if reply_size > 0 { DESCRIPTOR_NEXT } else { 0 };
            chain.extend(descriptor(self.request, request.len(), flags));
        }
        if reply_size > 0 {
            chain.extend(descriptor(self.reply, reply_size, DESCRIPTOR_WRITE));
            // What an earlier reply has left must not pass for this one.
            guest.write(self.reply, Quad, u64::MAX);
        }
        guest.write_bytes(self.descriptors, &chain);
        let offered = guest.read(self.available + RING_INDEX, Word);
        guest.write(self.available + RING_INDEX, Word, offered + 1);

        let registers = self.device.registers();
        match self.device.transport {
            Transport::Mmio => {
                guest.write(registers + mmio::INTERRUPT_ACK, Long, 0b11);
                guest.write(registers + mmio::QUEUE_NOTIFY, Long, self.number);
            }
            Transport::Pci => guest.write(registers + pci::NOTIFY, Word, self.number),
        }
    }

    /// Waits until the device has used as many buffers as it was offered.
    pub fn await_use(self, guest: &mut Puppet) {
        let offered = guest.read(self.available + RING_INDEX, Word);
        until(&format!("{self} is served"), || {
            guest.read(self.used + RING_INDEX, Word) == offered
        });
    }

    /// The start of the last reply.
    pub fn reply(self, guest: &mut Puppet, size: usize) -> Vec<u8> {
        guest.read_bytes(self.reply, size)
    }

    /// Makes an [`offer`](Self::offer), and waits for its use and for an interrupt.
    pub fn submit(self, guest: &mut Puppet, request: &[u8], reply_size: usize) {
        let vector = self.device.vector();
        let before = guest.interrupts(vector);
        self.offer(guest, request, reply_size);
        self.await_use(guest);
        until(&format!("{self} interrupts"), || {
            guest.interrupts(vector) > before
        });
    }

    /// Has the device answer a request.
    pub fn call(self, guest: &mut Puppet, request: &[u8], reply_size: usize) -> Vec<u8> {
        self.submit(guest, request, reply_size);
        self.reply(guest, reply_size)
    }
}

impl std::fmt::Display for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "queue {} of device {}", self.number, self.device.index)
    }
}
