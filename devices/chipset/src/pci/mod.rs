//! One PCI bus behind an i440FX host bridge, with configuration space at ports and in memory.

mod function;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use vmm_memory::to_usize;
use vmm_x86::acpi::port;
use vmm_x86::layout::{PCI_ECAM, PCI_WINDOW};

pub(crate) use self::function::{BAR_SIZE, Function, Identity};
use crate::bus::{BusDevice, read_image, value_of};
use crate::chipset::Chipset;
use crate::{low_u32, saved};

/// The number of slots, the host bridge's included.
pub const SLOTS: usize = 32;

/// What sits in a slot: one function, with at most one BAR.
pub(crate) trait PciDevice: BusDevice {
    fn function(&self) -> &Function;
    fn read_config(&self, offset: u64, data: &mut [u8]);
    fn write_config(&self, offset: u64, data: &[u8]);
    /// Says that the function's state has been replaced.
    fn restored(&self);
}

/// The bus.
pub(crate) struct PciBus {
    address: AtomicU32,
    bridge: Function,
    /// From slot 1 on.
    devices: RwLock<Vec<Arc<dyn PciDevice>>>,
}

impl PciBus {
    pub fn new(chipset: &Chipset) -> Arc<Self> {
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
        let this = Arc::new(Self {
            address: AtomicU32::new(0),
            bridge,
            devices: RwLock::default(),
        });
        for (bus, start, size, part) in [
            (&chipset.ports, port::PCI_ADDRESS.into(), 1, Part::Address),
            (&chipset.ports, port::PCI_DATA.into(), 4, Part::Data),
            (
                &chipset.mmio,
                PCI_ECAM.start,
                PCI_ECAM.end - PCI_ECAM.start,
                Part::Ecam,
            ),
            (
                &chipset.mmio,
                PCI_WINDOW.start,
                PCI_WINDOW.end - PCI_WINDOW.start,
                Part::Bars,
            ),
        ] {
            bus.insert_fixed(start, size, Arc::new(Window(this.clone(), part)));
        }
        this
    }

    /// Puts a device in the next slot.
    pub fn add(&self, device: Arc<dyn PciDevice>) {
        self.devices.write().push(device);
    }

    fn device(&self, slot: usize) -> Option<Arc<dyn PciDevice>> {
        self.devices.read().get(slot.checked_sub(1)?).cloned()
    }

    /// The slot and register that an address in ECAM's format names, if it is function 0 on bus 0.
    fn decode(address: u64) -> Option<(usize, u64)> {
        (address >> 20 == 0 && address >> 12 & 7 == 0)
            .then_some((to_usize(address >> 15), address & 0xfff))
    }

    /// The slot and register behind a byte of the data port.
    fn selected(&self, offset: u64) -> Option<(usize, u64)> {
        let address = u64::from(self.address.load(SeqCst));
        Self::decode((address & 0xff_ff00) << 4 | address & 0xfc | offset)
            .filter(|_| address >> 31 == 1)
    }

    fn find_bar(&self, address: u64) -> Option<(Arc<dyn PciDevice>, u64)> {
        self.devices.read().iter().find_map(|device| {
            let offset = address
                .checked_sub(device.function().bar()?)
                .filter(|&offset| offset < BAR_SIZE)?;
            Some((device.clone(), offset))
        })
    }

    pub fn save(&self) -> saved::PciBus {
        let devices = self.devices.read();
        let functions = [&self.bridge]
            .into_iter()
            .chain(devices.iter().map(|device| device.function()));
        saved::PciBus {
            address: self.address.load(SeqCst),
            functions: functions.map(Function::save).collect(),
        }
    }

    pub fn restore(&self, state: &saved::PciBus) {
        self.address.store(state.address, SeqCst);
        let devices = self.devices.read();
        let functions = [&self.bridge]
            .into_iter()
            .chain(devices.iter().map(|device| device.function()));
        functions
            .zip(&state.functions)
            .for_each(|(function, state)| function.restore(state));
        devices.iter().for_each(|device| device.restored());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Address,
    Data,
    Ecam,
    Bars,
}

struct Window(Arc<PciBus>, Part);

impl Window {
    fn register(&self, offset: u64) -> Option<(usize, u64)> {
        if self.1 == Part::Data {
            self.0.selected(offset)
        } else {
            PciBus::decode(offset)
        }
    }
}

impl BusDevice for Window {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let bus = &self.0;
        match (self.1, self.register(offset)) {
            (Part::Address, _) => read_image(&bus.address.load(SeqCst).to_le_bytes(), 0, data),
            (Part::Bars, _) => {
                _ = bus
                    .find_bar(PCI_WINDOW.start + offset)
                    .map(|(device, at)| device.read(at, data))
            }
            (_, Some((0, register))) => bus.bridge.read_config(register, data),
            (_, Some((slot, register))) => {
                _ = bus
                    .device(slot)
                    .map(|device| device.read_config(register, data))
            }
            (_, None) => {}
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let bus = &self.0;
        match (self.1, self.register(offset)) {
            (Part::Address, _) if data.len() == 4 => {
                bus.address.store(low_u32(value_of(data)), SeqCst)
            }
            (Part::Bars, _) => {
                _ = bus
                    .find_bar(PCI_WINDOW.start + offset)
                    .map(|(device, at)| device.write(at, data))
            }
            (Part::Address, _) | (_, None) => {}
            (_, Some((0, register))) => bus.bridge.write_config(register, data),
            (_, Some((slot, register))) => {
                _ = bus
                    .device(slot)
                    .map(|device| device.write_config(register, data))
            }
        }
    }
}
