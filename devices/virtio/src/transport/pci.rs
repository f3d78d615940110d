//! The PCI transport (4.1), without its legacy interface.

use std::mem::offset_of;
use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::{VIRTIO_ID_BLOCK, VIRTIO_ID_NET};
use vmm_chipset::bus::{BusDevice, Doorbells, read_image, value_of};
use vmm_chipset::interrupts::Interrupts;
use vmm_chipset::pci::{BAR_SIZE, Function, Identity, MSIX_START, PciDevice};
use vmm_chipset::{low_u16, low_u32};
use vmm_x86::acpi::irq;
use vmm_x86::layout::PCI_WINDOW;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::registers::{Area, HIGH, LOW, Register, WORD_SIZE};
use crate::common::ALL_INTERRUPTS;
use crate::device::Virtio;
use crate::model::Model;

// Each structure has a page of the BAR. All queues share one notification address.
const PAGE: u64 = 0x1000;
const COMMON: u64 = 0;
const NOTIFY: u64 = PAGE;
const ISR: u64 = 2 * PAGE;
const DEVICE: u64 = 3 * PAGE;
const COMMON_SIZE: u64 = 0x38;

// The types of capability (4.1.4).
const COMMON_CFG: u8 = 1;
const NOTIFY_CFG: u8 = 2;
const ISR_CFG: u8 = 3;
const DEVICE_CFG: u8 = 4;
const PCI_CFG: u8 = 5;

/// `struct virtio_pci_cap`, and the word that two of its types add.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Capability {
    cap_vndr: u8,
    cap_next: u8,
    cap_len: u8,
    cfg_type: u8,
    bar: u8,
    id: u8,
    padding: [u8; 2],
    offset: U32,
    length: U32,
    /// `notify_off_multiplier` or `pci_cfg_data`.
    extra: U32,
}

const CAPABILITY_SIZE: u8 = 20;
const _: () = assert!(size_of::<Capability>() == CAPABILITY_SIZE as usize);

/// The capabilities follow each other in the order of their types.
const fn position_of(cfg_type: u8) -> u8 {
    Function::FIRST_FREE + (cfg_type - COMMON_CFG) * CAPABILITY_SIZE
}

/// The last capability, through which firmware can reach the BAR from configuration space.
const ACCESS: u64 = position_of(PCI_CFG) as u64;
const ACCESS_DATA: u64 = ACCESS + offset_of!(Capability, extra) as u64;

fn define_capability(function: &Function, cfg_type: u8, offset: u64, length: u64) {
    const VENDOR_SPECIFIC: u8 = 0x09;
    let mut capability = Capability {
        cap_vndr: VENDOR_SPECIFIC,
        cap_next: position_of(cfg_type + 1),
        cap_len: CAPABILITY_SIZE,
        cfg_type,
        offset: low_u32(offset).into(),
        length: low_u32(length).into(),
        ..Capability::new_zeroed()
    };
    let mut writable = Capability::new_zeroed();
    if cfg_type == PCI_CFG {
        capability.cap_next = 0;
        writable.bar = u8::MAX;
        writable.offset = U32::MAX_VALUE;
        writable.length = U32::MAX_VALUE;
    }
    function.define(
        position_of(cfg_type).into(),
        capability.as_bytes(),
        writable.as_bytes(),
    );
}

/// Section 4.1.2.
fn identity(kind: u32) -> Identity {
    const VENDOR: u16 = 0x1af4;
    const FIRST_DEVICE: u16 = 0x1040;
    const SUBSYSTEM: u16 = 0x1100;
    const ETHERNET: u32 = 0x02_0000;
    const OTHER_STORAGE: u32 = 0x01_8000;
    const UNASSIGNED: u32 = 0xff_0000;
    let class = match kind {
        VIRTIO_ID_NET => ETHERNET,
        VIRTIO_ID_BLOCK => OTHER_STORAGE,
        _ => UNASSIGNED,
    };
    Identity {
        vendor: VENDOR,
        device: FIRST_DEVICE + low_u16(kind.into()),
        class,
        subsystem: SUBSYSTEM,
    }
}

/// The fields of `struct virtio_pci_common_cfg` (4.1.4.3).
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
        0x20 => Register::QueueAddress(Area::Descriptor, LOW),
        0x24 => Register::QueueAddress(Area::Descriptor, HIGH),
        0x28 => Register::QueueAddress(Area::Driver, LOW),
        0x2c => Register::QueueAddress(Area::Driver, HIGH),
        0x30 => Register::QueueAddress(Area::Device, LOW),
        0x34 => Register::QueueAddress(Area::Device, HIGH),
        _ => return None,
    })
}

/// Where in the BAR an access through configuration space goes, and how many of its bytes do.
struct Redirection {
    offset: u64,
    size: usize,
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
        let identity = identity(device.model.device_id());
        let address = PCI_WINDOW.start + u64::from(slot) * BAR_SIZE;
        let vectors = device.model.queue_count() + 1;
        let function = Function::with_bar(&identity, address, interrupts, irq::pci(slot), vectors);
        define_capability(&function, COMMON_CFG, COMMON, COMMON_SIZE);
        define_capability(&function, NOTIFY_CFG, NOTIFY, 4);
        define_capability(&function, ISR_CFG, ISR, 1);
        define_capability(&function, DEVICE_CFG, DEVICE, PAGE);
        define_capability(&function, PCI_CFG, 0, 0);
        let this = Self {
            device,
            function: Arc::new(function),
            doorbells,
            registered: Mutex::new(None),
        };
        this.place_doorbell();
        this
    }

    /// Makes the engine's doorbell follow the BAR. Where it cannot, notifications come through the
    /// bus.
    fn place_doorbell(&self) {
        let Some(doorbells) = &self.doorbells else {
            return;
        };
        let mut registered = self.registered.lock();
        let bar = self.function.bar().filter(|bar| PCI_WINDOW.contains(bar));
        let wanted = bar.map(|bar| bar + NOTIFY);
        if *registered == wanted {
            return;
        }
        let event = &self.device.common.wakeup;
        if let Some(address) = registered.take() {
            _ = doorbells.unregister(address, None, event);
        }
        if let Some(address) = wanted {
            let outcome = doorbells.register(address, None, event);
            *registered = outcome.is_ok().then_some(address);
        }
    }

    /// Where an access of `size` bytes goes if it is to `pci_cfg_data`, and the capability names a
    /// place in the BAR (4.1.4.9).
    fn redirection(&self, config_offset: u64, size: usize) -> Option<Redirection> {
        if config_offset != ACCESS_DATA {
            return None;
        }
        let mut capability = Capability::new_zeroed();
        self.function.read_config(ACCESS, capability.as_mut_bytes());
        let offset = u64::from(capability.offset.get());
        if capability.bar != 0 || offset >= BAR_SIZE {
            return None;
        }
        Some(Redirection {
            offset,
            size: size.min(capability.length.get() as usize),
        })
    }

    fn read_common(&self, offset: u64) -> u64 {
        common_register(offset).map_or(0, |register| self.device.read(register).into())
    }
}

impl PciDevice for PciTransport {
    fn function(&self) -> &Function {
        &self.function
    }

    fn read_config(&self, offset: u64, data: &mut [u8]) {
        self.function.read_config(offset, data);
        if let Some(Redirection { offset, size }) = self.redirection(offset, data.len()) {
            self.read(offset, &mut data[..size]);
        }
    }

    fn write_config(&self, offset: u64, data: &[u8]) {
        match self.redirection(offset, data.len()) {
            Some(Redirection { offset, size }) => self.write(offset, &data[..size]),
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
        match offset {
            MSIX_START.. => self.function.read_msix(offset, data),
            DEVICE.. => self.device.read_config(offset - DEVICE, data),
            ISR => {
                let status = self.device.common.acknowledge(ALL_INTERRUPTS);
                read_image(&[status], 0, data);
            }
            _ => {
                // A driver may read both words of an address at once.
                let low = self.read_common(offset);
                let high = self.read_common(offset + WORD_SIZE as u64);
                read_image(&((high << 32) | low).to_le_bytes(), 0, data);
            }
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match offset {
            NOTIFY => self.device.wake(),
            MSIX_START.. => self.function.write_msix(offset, data),
            DEVICE.. => self.device.model.write_config(offset - DEVICE, data),
            _ => {
                for (offset, word) in (offset..).step_by(WORD_SIZE).zip(data.chunks(WORD_SIZE)) {
                    if let Some(register) = common_register(offset) {
                        self.device.write(register, low_u32(value_of(word)));
                    }
                }
            }
        }
    }
}
