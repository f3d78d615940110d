//! The PCI transport (4.1), without its legacy interface.

use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::{VIRTIO_ID_BLOCK, VIRTIO_ID_NET};
use vmm_memory::to_usize;
use vmm_x86::acpi::irq;
use vmm_x86::layout::PCI_WINDOW;

use crate::registers::Register;
use crate::{Model, Virtio};
use vmm_chipset::bus::{BusDevice, Doorbells, read_image, value_of};
use vmm_chipset::interrupts::Interrupts;
use vmm_chipset::pci::{BAR_SIZE, Function, Identity, MSIX_START, PciDevice};
use vmm_chipset::{low_u8, low_u16, low_u32};

// Each structure has a page of the BAR. All queues share one notification address.
const PAGE: u64 = 0x1000;
const COMMON: u64 = 0;
const NOTIFY: u64 = PAGE;
const ISR: u64 = 2 * PAGE;
const DEVICE: u64 = 3 * PAGE;

const CAPABILITY_SIZE: u8 = 20;
/// The last capability, through which firmware can reach the BAR from configuration space.
const ACCESS: u64 = (Function::FIRST_FREE + 4 * CAPABILITY_SIZE) as u64;
const ACCESS_DATA: u64 = ACCESS + 16;

fn common_register(offset: u64) -> Option<Register> {
    Some(match offset {
        0x00 => Register::DeviceFeatureSelect,
        0x04 => Register::DeviceFeatures,
        0x08 => Register::DriverFeatureSelect,
        0x0c => Register::DriverFeatures,
        0x10 => Register::ConfigVector,
        0x12 => Register::QueueCount,
        0x14 => Register::Status,
        0x15 => Register::ConfigGeneration,
        0x16 => Register::QueueSelect,
        0x18 => Register::QueueSize,
        0x1a => Register::QueueVector,
        0x1c => Register::QueueReady,
        0x20..0x38 if offset.is_multiple_of(4) => {
            Register::QueueAddress(low_u8((offset - 0x20) / 4))
        }
        _ => return None,
    })
}

pub struct PciTransport {
    device: Arc<Virtio<dyn Model>>,
    pub function: Arc<Function>,
    doorbells: Option<Arc<dyn Doorbells>>,
    /// The address that the engine watches for us.
    registered: Mutex<Option<u64>>,
}

impl PciTransport {
    pub fn new(
        device: Arc<Virtio<dyn Model>>,
        slot: u8,
        interrupts: &Arc<Interrupts>,
        doorbells: Option<Arc<dyn Doorbells>>,
    ) -> Self {
        const VENDOR_SPECIFIC: u8 = 0x09;
        let kind = device.model.kind();
        let class = match kind {
            VIRTIO_ID_NET => 0x02_0000,
            VIRTIO_ID_BLOCK => 0x01_8000,
            _ => 0xff_0000,
        };
        let identity = Identity {
            vendor: 0x1af4,
            device: 0x1040 + low_u16(kind.into()),
            class,
            subsystem: 0x1100,
        };
        let address = PCI_WINDOW.start + u64::from(slot) * BAR_SIZE;
        let function = Function::with_bar(
            &identity,
            address,
            interrupts,
            irq::pci(slot),
            device.model.queue_count() + 1,
        );
        for (kind, (start, size)) in (1..).zip([
            (COMMON, 0x38),
            (NOTIFY, 4),
            (ISR, 1),
            (DEVICE, PAGE),
            (0, 0),
        ]) {
            let position = Function::FIRST_FREE + (kind - 1) * CAPABILITY_SIZE;
            let next = if u64::from(position) == ACCESS {
                0
            } else {
                position + CAPABILITY_SIZE
            };
            function.define(
                position.into(),
                &[VENDOR_SPECIFIC, next, CAPABILITY_SIZE, kind],
                &[],
            );
            function.define(
                u64::from(position) + 8,
                &(size << 32 | start).to_le_bytes(),
                &[],
            );
        }
        function.define(ACCESS + 4, &[], &[0xff]);
        function.define(ACCESS + 8, &[], &[0xff; 8]);
        let this = Self {
            device,
            function: Arc::new(function),
            doorbells,
            registered: Mutex::new(None),
        };
        this.place_doorbell();
        this
    }

    /// Makes the engine's doorbell follow the BAR. Where it cannot, notifications come through the bus.
    fn place_doorbell(&self) {
        let Some(doorbells) = &self.doorbells else {
            return;
        };
        let mut registered = self.registered.lock();
        let wanted = self
            .function
            .bar()
            .filter(|bar| PCI_WINDOW.contains(bar))
            .map(|bar| bar + NOTIFY);
        if *registered != wanted {
            let event = &self.device.core.doorbell;
            _ = registered.map(|address| doorbells.unregister(address, None, event));
            *registered =
                wanted.filter(|&address| doorbells.register(address, None, event).is_ok());
        }
    }

    /// The place in the BAR that the access capability names, and how many of `size` bytes go there.
    fn access_window(&self, size: usize) -> Option<(u64, usize)> {
        let mut fields = [0; 12];
        self.function.read_config(ACCESS + 4, &mut fields);
        let (offset, length) = (value_of(&fields[4..8]), to_usize(value_of(&fields[8..])));
        (fields[0] == 0 && offset < BAR_SIZE).then_some((offset, length.min(size)))
    }
}

impl PciDevice for PciTransport {
    fn function(&self) -> &Function {
        &self.function
    }

    fn read_config(&self, offset: u64, data: &mut [u8]) {
        self.function.read_config(offset, data);
        if let Some((offset, size)) = self
            .access_window(data.len())
            .filter(|_| offset == ACCESS_DATA)
        {
            self.read(offset, &mut data[..size]);
        }
    }

    fn write_config(&self, offset: u64, data: &[u8]) {
        match self
            .access_window(data.len())
            .filter(|_| offset == ACCESS_DATA)
        {
            Some((offset, size)) => self.write(offset, &data[..size]),
            None => self.function.write_config(offset, data),
        }
        self.place_doorbell();
    }

    fn restored(&self) {
        self.place_doorbell();
    }
}

impl BusDevice for PciTransport {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let register = |offset| {
            common_register(offset).map_or(0, |register| u64::from(self.device.read(register)))
        };
        match offset {
            MSIX_START.. => self.function.read_msix(offset, data),
            DEVICE.. => self.device.read_config(offset - DEVICE, data),
            ISR => read_image(&[self.device.core.acknowledge(u8::MAX)], 0, data),
            _ => read_image(
                &(register(offset + 4) << 32 | register(offset)).to_le_bytes(),
                0,
                data,
            ),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match offset {
            NOTIFY => self.device.wake(),
            MSIX_START.. => self.function.write_msix(offset, data),
            DEVICE.. => self.device.model.write_config(offset - DEVICE, data),
            _ => {
                for (offset, word) in (offset..).step_by(4).zip(data.chunks(4)) {
                    if let Some(register) = common_register(offset) {
                        self.device.write(register, low_u32(value_of(word)));
                    }
                }
            }
        }
    }
}
