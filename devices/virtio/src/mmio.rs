//! The MMIO transport (4.2).

use std::sync::Arc;

use virtio_bindings::virtio_mmio::*;

use crate::registers::Register;
use crate::{Model, Virtio};
use vmm_chipset::bus::{BusDevice, read_image, value_of};
use vmm_chipset::{low_u8, low_u32};

pub struct MmioTransport(pub Arc<Virtio<dyn Model>>);

fn common_register(offset: u32) -> Option<Register> {
    Some(match offset {
        VIRTIO_MMIO_DEVICE_FEATURES => Register::DeviceFeatures,
        VIRTIO_MMIO_DEVICE_FEATURES_SEL => Register::DeviceFeatureSelect,
        VIRTIO_MMIO_DRIVER_FEATURES => Register::DriverFeatures,
        VIRTIO_MMIO_DRIVER_FEATURES_SEL => Register::DriverFeatureSelect,
        VIRTIO_MMIO_QUEUE_SEL => Register::QueueSelect,
        VIRTIO_MMIO_QUEUE_NUM_MAX => Register::QueueMaxSize,
        VIRTIO_MMIO_QUEUE_NUM => Register::QueueSize,
        VIRTIO_MMIO_QUEUE_READY => Register::QueueReady,
        VIRTIO_MMIO_STATUS => Register::Status,
        VIRTIO_MMIO_QUEUE_DESC_LOW => Register::QueueAddress(0),
        VIRTIO_MMIO_QUEUE_DESC_HIGH => Register::QueueAddress(1),
        VIRTIO_MMIO_QUEUE_AVAIL_LOW => Register::QueueAddress(2),
        VIRTIO_MMIO_QUEUE_AVAIL_HIGH => Register::QueueAddress(3),
        VIRTIO_MMIO_QUEUE_USED_LOW => Register::QueueAddress(4),
        VIRTIO_MMIO_QUEUE_USED_HIGH => Register::QueueAddress(5),
        VIRTIO_MMIO_CONFIG_GENERATION => Register::ConfigGeneration,
        _ => return None,
    })
}

/// The value of the register at an offset below the configuration space.
pub(crate) fn read_register(device: &Virtio<dyn Model>, offset: u32) -> u32 {
    match offset {
        VIRTIO_MMIO_MAGIC_VALUE => u32::from_le_bytes(*b"virt"),
        VIRTIO_MMIO_VERSION => 2,
        VIRTIO_MMIO_DEVICE_ID => device.model.kind(),
        VIRTIO_MMIO_INTERRUPT_STATUS => device.core.acknowledge(0).into(),
        // All ones say that there is no such region of shared memory.
        VIRTIO_MMIO_SHM_LEN_LOW..=VIRTIO_MMIO_SHM_BASE_HIGH => u32::MAX,
        offset => common_register(offset).map_or(0, |register| device.read(register)),
    }
}

impl BusDevice for MmioTransport {
    fn read(&self, offset: u64, data: &mut [u8]) {
        match offset.checked_sub(VIRTIO_MMIO_CONFIG.into()) {
            Some(offset) => self.0.read_config(offset, data),
            None => read_image(
                &read_register(&self.0, low_u32(offset)).to_le_bytes(),
                0,
                data,
            ),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let (device, value) = (&self.0, value_of(data));
        match (low_u32(offset), common_register(low_u32(offset))) {
            (VIRTIO_MMIO_CONFIG.., _) => device
                .model
                .write_config(offset - u64::from(VIRTIO_MMIO_CONFIG), data),
            (VIRTIO_MMIO_QUEUE_NOTIFY, _) => return device.wake(),
            (VIRTIO_MMIO_INTERRUPT_ACK, _) => {
                device.core.acknowledge(low_u8(value));
                return;
            }
            (_, Some(register)) if data.len() == 4 => device.write(register, low_u32(value)),
            _ => return,
        }
        device.core.refresh_mirror();
    }
}
