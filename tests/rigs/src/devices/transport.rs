//! Where the first virtio device has its registers, on either transport (4.1 and 4.2).

use super::rig::Rig;

/// The first device's registers under MMIO.
pub const MMIO: u64 = 0xfec1_0000;
/// The configuration space of PCI's slot 1.
pub const ECAM: u64 = 0xfed0_8000;
/// The offset of BAR 0 in a configuration space.
pub const BAR: u64 = 0x10;
const CAPABILITIES: u64 = 0x34;

// The types of virtio's capabilities.
const COMMON_CFG: u64 = 1;
const NOTIFY_CFG: u64 = 2;
const DEVICE_CFG: u64 = 4;

/// A register that both transports have.
#[derive(Clone, Copy)]
pub struct Register {
    mmio: u64,
    pci: u64,
    /// Under MMIO, every register has four bytes.
    pci_size: usize,
}

const fn register(mmio: u64, pci: u64, pci_size: usize) -> Register {
    Register {
        mmio,
        pci,
        pci_size,
    }
}

pub const DRIVER_FEATURE_SELECT: Register = register(0x24, 0x08, 4);
pub const DRIVER_FEATURES: Register = register(0x20, 0x0c, 4);
pub const STATUS: Register = register(0x70, 0x14, 1);
pub const QUEUE_SELECT: Register = register(0x30, 0x16, 2);
pub const QUEUE_NUM: Register = register(0x38, 0x18, 2);
pub const QUEUE_READY: Register = register(0x44, 0x1c, 2);
pub const QUEUE_DESC: Register = register(0x80, 0x20, 4);
pub const QUEUE_DRIVER: Register = register(0x90, 0x28, 4);
pub const QUEUE_DEVICE: Register = register(0xa0, 0x30, 4);

// The registers that only PCI has.
const CONFIG_MSIX_VECTOR: u64 = 0x10;
const QUEUE_MSIX_VECTOR: u64 = 0x1a;

/// The address of the first capability whose first four bytes `wanted` accepts.
fn capability(rig: &Rig, wanted: impl Fn([u8; 4]) -> bool) -> u64 {
    let mut position = rig.read(ECAM + CAPABILITIES, 1);
    loop {
        assert_ne!(position, 0, "the device lacks a capability");
        let header = (rig.read(ECAM + position, 4) as u32).to_le_bytes();
        if wanted(header) {
            return ECAM + position;
        }
        let [_, next, ..] = header;
        position = next.into();
    }
}

/// The address of the virtio structure of this type.
fn structure(rig: &Rig, wanted: u64) -> u64 {
    const VENDOR_SPECIFIC: u8 = 0x09;
    const OFFSET: u64 = 8;
    let capability = capability(rig, |[id, _, _, cfg_type]| {
        id == VENDOR_SPECIFIC && u64::from(cfg_type) == wanted
    });
    rig.read(ECAM + BAR, 4) + rig.read(capability + OFFSET, 4)
}

/// Turns MSI-X on, with its first entry set to `vector` of the first processor.
fn enable_msix(rig: &Rig, vector: u8) {
    const MSIX: u8 = 0x11;
    const MESSAGE_CONTROL: u64 = 2;
    const TABLE_OFFSET: u64 = 4;
    const ENABLE: u64 = 0x8000;
    const LOCAL_APIC: u64 = 0xfee0_0000;
    let capability = capability(rig, |[id, ..]| id == MSIX);
    let entry = rig.read(ECAM + BAR, 4) + rig.read(capability + TABLE_OFFSET, 4);
    rig.write(entry, 8, LOCAL_APIC);
    rig.write(entry + 8, 8, vector.into());
    rig.write(capability + MESSAGE_CONTROL, 2, ENABLE);
}

/// How the driver reaches its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// Registers at a fixed address.
    Mmio,
    /// A function on the PCI bus.
    Pci,
}

impl Transport {
    /// For a test that holds for each.
    pub const BOTH: [Self; 2] = [Self::Mmio, Self::Pci];

    pub(super) fn read(self, rig: &Rig, register: Register) -> u64 {
        match self {
            Self::Mmio => rig.read(MMIO + register.mmio, 4),
            Self::Pci => rig.read(structure(rig, COMMON_CFG) + register.pci, register.pci_size),
        }
    }

    pub(super) fn write(self, rig: &Rig, register: Register, value: u64) {
        match self {
            Self::Mmio => rig.write(MMIO + register.mmio, 4, value),
            Self::Pci => {
                let address = structure(rig, COMMON_CFG) + register.pci;
                rig.write(address, register.pci_size, value);
            }
        }
    }

    /// The address of the device's own configuration space.
    pub(super) fn config(self, rig: &Rig) -> u64 {
        match self {
            Self::Mmio => MMIO + 0x100,
            Self::Pci => structure(rig, DEVICE_CFG),
        }
    }

    pub(super) fn notify(self, rig: &Rig, queue: usize) {
        match self {
            Self::Mmio => rig.write(MMIO + 0x50, 4, queue as u64),
            Self::Pci => rig.write(structure(rig, NOTIFY_CFG), 2, queue as u64),
        }
    }

    /// Has the device interrupt with `vector`.
    pub(super) fn route_interrupts(self, rig: &Rig, vector: u8) {
        const FIRST_MMIO_LINE: u64 = 5;
        match self {
            Self::Mmio => rig.route(FIRST_MMIO_LINE, vector.into()),
            Self::Pci => {
                enable_msix(rig, vector);
                rig.write(structure(rig, COMMON_CFG) + CONFIG_MSIX_VECTOR, 2, 0);
            }
        }
    }

    /// Has the selected queue use that interrupt too.
    pub(super) fn route_selected_queue(self, rig: &Rig) {
        if self == Self::Pci {
            rig.write(structure(rig, COMMON_CFG) + QUEUE_MSIX_VECTOR, 2, 0);
        }
    }
}
