//! The MMIO transport (4.2).

use std::sync::Arc;

use virtio_bindings::virtio_mmio::*;
use vmm_chipset::bus::{BusDevice, read_image, value_of};
use vmm_chipset::{low_u8, low_u32};

use super::registers::{Area, HIGH, LOW, Register, WORD_SIZE};
use crate::device::Virtio;
use crate::model::Model;

const MAGIC_VALUE: u32 = u32::from_le_bytes(*b"virt");
/// The first that is not the legacy interface.
const VERSION: u32 = 2;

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
        VIRTIO_MMIO_QUEUE_DESC_LOW => Register::QueueAddress(Area::Descriptor, LOW),
        VIRTIO_MMIO_QUEUE_DESC_HIGH => Register::QueueAddress(Area::Descriptor, HIGH),
        VIRTIO_MMIO_QUEUE_AVAIL_LOW => Register::QueueAddress(Area::Driver, LOW),
        VIRTIO_MMIO_QUEUE_AVAIL_HIGH => Register::QueueAddress(Area::Driver, HIGH),
        VIRTIO_MMIO_QUEUE_USED_LOW => Register::QueueAddress(Area::Device, LOW),
        VIRTIO_MMIO_QUEUE_USED_HIGH => Register::QueueAddress(Area::Device, HIGH),
        VIRTIO_MMIO_CONFIG_GENERATION => Register::ConfigGeneration,
        _ => return None,
    })
}

/// The value of the register at an offset below the configuration space.
pub fn read_register(device: &Virtio<dyn Model>, offset: u32) -> u32 {
    match offset {
        VIRTIO_MMIO_MAGIC_VALUE => MAGIC_VALUE,
        VIRTIO_MMIO_VERSION => VERSION,
        VIRTIO_MMIO_DEVICE_ID => device.model.device_id(),
        VIRTIO_MMIO_INTERRUPT_STATUS => device.common.registers.lock().interrupt_status.into(),
        // All ones say that there is no such region of shared memory.
        VIRTIO_MMIO_SHM_LEN_LOW..=VIRTIO_MMIO_SHM_BASE_HIGH => u32::MAX,
        offset => common_register(offset).map_or(0, |register| device.read(register)),
    }
}

impl BusDevice for MmioTransport {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let device = &self.0;
        match offset.checked_sub(VIRTIO_MMIO_CONFIG.into()) {
            Some(offset) => device.read_config(offset, data),
            None => {
                let value = read_register(device, low_u32(offset));
                read_image(&value.to_le_bytes(), 0, data);
            }
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let device = &self.0;
        match low_u32(offset) {
            VIRTIO_MMIO_QUEUE_NOTIFY => device.wake(),
            VIRTIO_MMIO_INTERRUPT_ACK => {
                device.common.acknowledge(low_u8(value_of(data)));
            }
            VIRTIO_MMIO_CONFIG.. => {
                device
                    .model
                    .write_config(offset - u64::from(VIRTIO_MMIO_CONFIG), data);
                device.common.refresh_mirror();
            }
            offset => {
                if let Some(register) = common_register(offset)
                    && data.len() == WORD_SIZE
                {
                    device.write(register, low_u32(value_of(data)));
                    device.common.refresh_mirror();
                }
            }
        }
    }
}
