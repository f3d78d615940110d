//! The slots, and the ways in which the guest reaches them.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use vmm_memory::to_usize;
use vmm_x86::acpi::port;
use vmm_x86::layout::{PCI_ECAM, PCI_WINDOW};

use super::function::{BAR_SIZE, Function, Identity};
use crate::bus::{Bus, BusDevice, read_image};
use crate::saved;

/// The number of slots, the host bridge's included.
pub const SLOTS: usize = 32;
const BRIDGE_SLOT: usize = 0;

/// What sits in a slot: one function, with at most one BAR, which is the [`BusDevice`].
pub trait PciDevice: BusDevice {
    /// The function.
    fn function(&self) -> &Function;
    /// Serves a read of configuration space.
    fn read_config(&self, offset: u64, data: &mut [u8]);
    /// Serves a write of configuration space.
    fn write_config(&self, offset: u64, data: &[u8]);
    /// Says that the function's state has been replaced.
    fn restored(&self);
}

/// A place in configuration space. Only function 0 on bus 0 exists.
#[derive(Clone, Copy)]
struct Register {
    slot: usize,
    offset: u64,
}

impl Register {
    fn from_ecam(address: u64) -> Option<Self> {
        let bus = address >> 20;
        let function = (address >> 12) & 0x7;
        if bus != 0 || function != 0 {
            return None;
        }
        Some(Self {
            slot: to_usize(address >> 15),
            offset: address & 0xfff,
        })
    }

    /// What a byte of the data port reaches, given the address port's value.
    fn from_ports(address: u32, byte: u64) -> Option<Self> {
        const ENABLE: u32 = 1 << 31;
        if address & ENABLE == 0 {
            return None;
        }
        let bus_slot_and_function = u64::from(address & 0xff_ff00);
        let doubleword = u64::from(address & 0xfc);
        Self::from_ecam((bus_slot_and_function << 4) | doubleword | byte)
    }
}

fn host_bridge() -> Function {
    /// The programmable attribute map.
    const PAM: u64 = 0x59;
    // SeaBIOS knows this bridge by its subsystem too.
    let identity = Identity {
        vendor: 0x8086,
        device: 0x1237,
        class: 0x06_0000,
        subsystem: 0x1100,
    };
    let bridge = Function::new(&identity);
    // The BIOS area is always RAM, which the attribute registers say from the start.
    bridge.define(PAM, &[0x30, 0x33, 0x33, 0x33, 0x33, 0x33, 0x33], &[0x33; 7]);
    bridge
}

/// The bus.
pub struct PciBus {
    address: AtomicU32,
    bridge: Function,
    /// From slot 1 on.
    devices: RwLock<Vec<Arc<dyn PciDevice>>>,
}

impl PciBus {
    /// A bus with only the host bridge, which takes its places in both address spaces.
    pub fn new(ports: &Bus, mmio: &Bus) -> Arc<Self> {
        let this = Arc::new(Self {
            address: AtomicU32::new(0),
            bridge: host_bridge(),
            devices: RwLock::default(),
        });
        let ecam_size = PCI_ECAM.end - PCI_ECAM.start;
        let window_size = PCI_WINDOW.end - PCI_WINDOW.start;
        ports.insert_fixed(port::PCI_ADDRESS, 1, Arc::new(AddressPort(this.clone())));
        ports.insert_fixed(port::PCI_DATA, 4, Arc::new(DataPort(this.clone())));
        mmio.insert_fixed(PCI_ECAM.start, ecam_size, Arc::new(Ecam(this.clone())));
        mmio.insert_fixed(PCI_WINDOW.start, window_size, Arc::new(Bars(this.clone())));
        this
    }

    /// Puts a device in the next slot.
    pub fn add(&self, device: Arc<dyn PciDevice>) {
        self.devices.write().push(device);
    }

    fn device(&self, slot: usize) -> Option<Arc<dyn PciDevice>> {
        let index = slot.checked_sub(1)?;
        self.devices.read().get(index).cloned()
    }

    fn read_config(&self, register: Register, data: &mut [u8]) {
        if register.slot == BRIDGE_SLOT {
            self.bridge.read_config(register.offset, data);
        } else if let Some(device) = self.device(register.slot) {
            device.read_config(register.offset, data);
        }
    }

    fn write_config(&self, register: Register, data: &[u8]) {
        if register.slot == BRIDGE_SLOT {
            self.bridge.write_config(register.offset, data);
        } else if let Some(device) = self.device(register.slot) {
            device.write_config(register.offset, data);
        }
    }

    /// The device whose BAR has an address, and the offset in that BAR.
    fn find_bar(&self, address: u64) -> Option<(Arc<dyn PciDevice>, u64)> {
        for device in self.devices.read().iter() {
            if let Some(bar) = device.function().bar()
                && (bar..bar + BAR_SIZE).contains(&address)
            {
                return Some((device.clone(), address - bar));
            }
        }
        None
    }

    /// The state of the bus and of each function.
    pub fn save(&self) -> saved::PciBus {
        let mut functions = vec![self.bridge.save()];
        for device in self.devices.read().iter() {
            functions.push(device.function().save());
        }
        saved::PciBus {
            address: self.address.load(SeqCst),
            functions,
        }
    }

    /// Takes that state up, without sending an interrupt.
    pub fn restore(&self, state: &saved::PciBus) {
        self.address.store(state.address, SeqCst);
        let devices = self.devices.read();
        let in_slots = devices.iter().map(|device| device.function());
        let functions = std::iter::once(&self.bridge).chain(in_slots);
        for (function, state) in functions.zip(&state.functions) {
            function.restore(state);
        }
        for device in devices.iter() {
            device.restored();
        }
    }
}

struct AddressPort(Arc<PciBus>);

impl BusDevice for AddressPort {
    fn read(&self, _offset: u64, data: &mut [u8]) {
        read_image(&self.0.address.load(SeqCst).to_le_bytes(), 0, data);
    }

    /// Only a whole doubleword counts.
    fn write(&self, _offset: u64, data: &[u8]) {
        if let Ok(bytes) = data.try_into() {
            self.0.address.store(u32::from_le_bytes(bytes), SeqCst);
        }
    }
}

struct DataPort(Arc<PciBus>);

impl BusDevice for DataPort {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let Some(register) = Register::from_ports(self.0.address.load(SeqCst), offset) {
            self.0.read_config(register, data);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if let Some(register) = Register::from_ports(self.0.address.load(SeqCst), offset) {
            self.0.write_config(register, data);
        }
    }
}

/// Configuration space in memory.
struct Ecam(Arc<PciBus>);

impl BusDevice for Ecam {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let Some(register) = Register::from_ecam(offset) {
            self.0.read_config(register, data);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if let Some(register) = Register::from_ecam(offset) {
            self.0.write_config(register, data);
        }
    }
}

/// The addresses at which a BAR can be placed.
struct Bars(Arc<PciBus>);

impl BusDevice for Bars {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let Some((device, offset)) = self.0.find_bar(PCI_WINDOW.start + offset) {
            device.read(offset, data);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if let Some((device, offset)) = self.0.find_bar(PCI_WINDOW.start + offset) {
            device.write(offset, data);
        }
    }
}
