//! The registers that both transports have, at different offsets (2.1, 2.2, 4.1.4.3 and 4.2.2).

use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use crate::queue::MAX_SIZE;
use crate::saved::{self, VirtioRegisters};
use crate::{Model, Virtio};
use vmm_chipset::bus::read_image;
use vmm_chipset::{low_u8, low_u16, low_u32};

pub const DRIVER_OK: u8 = 4;
const FEATURES_OK: u8 = 8;
pub const NEEDS_RESET: u8 = 64;
pub const QUEUE_INTERRUPT: u8 = 1;
pub const CONFIG_INTERRUPT: u8 = 2;
const NO_VECTOR: u16 = 0xffff;
const COMMON_FEATURES: u64 =
    1 << VIRTIO_F_VERSION_1 | 1 << VIRTIO_RING_F_EVENT_IDX | 1 << VIRTIO_RING_F_INDIRECT_DESC;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Register {
    DeviceFeatureSelect,
    DeviceFeatures,
    DriverFeatureSelect,
    DriverFeatures,
    ConfigVector,
    QueueCount,
    Status,
    ConfigGeneration,
    QueueSelect,
    QueueMaxSize,
    QueueSize,
    QueueVector,
    QueueReady,
    /// One of the six halves of the queue's three addresses.
    QueueAddress(u8),
}

/// One of a value's 32-bit words. Those beyond the second are zero.
fn word(value: u64, index: u32) -> u32 {
    if index < 2 {
        low_u32(value >> (32 * index))
    } else {
        0
    }
}

fn set_word(value: &mut u64, index: u32, word: u32) {
    if index < 2 {
        *value = *value & !(0xffff_ffff << (32 * index)) | u64::from(word) << (32 * index);
    }
}

impl VirtioRegisters {
    pub(crate) fn reset(queue_count: u8) -> Self {
        let queue = saved::Queue {
            size: MAX_SIZE,
            vector: NO_VECTOR,
            ..saved::Queue::default()
        };
        Self {
            queues: vec![queue; queue_count.into()],
            config_vector: NO_VECTOR,
            ..Self::default()
        }
    }
}

impl Virtio<dyn Model> {
    fn offered_features(&self) -> u64 {
        self.model.features() | COMMON_FEATURES
    }

    pub(crate) fn read_config(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.model.config(), offset, data);
    }

    pub(crate) fn read(&self, register: Register) -> u32 {
        let registers = self.core.registers.lock();
        match (
            register,
            registers.queues.get(registers.queue_select as usize),
        ) {
            (Register::DeviceFeatureSelect, _) => registers.device_feature_select,
            (Register::DeviceFeatures, _) => {
                word(self.offered_features(), registers.device_feature_select)
            }
            (Register::DriverFeatureSelect, _) => registers.driver_feature_select,
            (Register::DriverFeatures, _) => {
                word(registers.driver_features, registers.driver_feature_select)
            }
            (Register::ConfigVector, _) => registers.config_vector.into(),
            (Register::QueueCount, _) => self.model.queue_count().into(),
            (Register::Status, _) => registers.status.into(),
            (Register::ConfigGeneration, _) => registers.config_generation.into(),
            (Register::QueueSelect, _) => registers.queue_select,
            (_, None) => 0,
            (Register::QueueMaxSize, _) => MAX_SIZE.into(),
            (Register::QueueSize, Some(queue)) => queue.size.into(),
            (Register::QueueVector, Some(queue)) => queue.vector.into(),
            (Register::QueueReady, Some(queue)) => queue.ready.into(),
            (Register::QueueAddress(half), Some(queue)) => {
                word(queue.addresses[usize::from(half / 2)], (half % 2).into())
            }
        }
    }

    pub(crate) fn write(&self, register: Register, value: u32) {
        match register {
            Register::Status => return self.set_status(low_u8(value.into())),
            Register::QueueReady => return self.set_queue_ready(value == 1),
            _ => {}
        }
        let vector = if value <= self.model.queue_count().into() {
            low_u16(value.into())
        } else {
            NO_VECTOR
        };
        let registers = &mut *self.core.registers.lock();
        let (negotiating, setting_up) = (
            registers.status & FEATURES_OK == 0,
            registers.status & DRIVER_OK == 0,
        );
        match (
            register,
            registers.queues.get_mut(registers.queue_select as usize),
        ) {
            (Register::DeviceFeatureSelect, _) => registers.device_feature_select = value,
            (Register::DriverFeatureSelect, _) => registers.driver_feature_select = value,
            (Register::DriverFeatures, _) if negotiating => {
                set_word(
                    &mut registers.driver_features,
                    registers.driver_feature_select,
                    value,
                );
            }
            (Register::ConfigVector, _) => registers.config_vector = vector,
            (Register::QueueSelect, _) => registers.queue_select = value,
            (Register::QueueVector, Some(queue)) => queue.vector = vector,
            (Register::QueueSize, Some(queue)) if setting_up || !queue.ready => {
                queue.size = value.try_into().unwrap_or(0)
            }
            (Register::QueueAddress(half), Some(queue)) if setting_up || !queue.ready => {
                set_word(
                    &mut queue.addresses[usize::from(half / 2)],
                    (half % 2).into(),
                    value,
                );
            }
            _ => {}
        }
    }

    /// A reset waits for the request at hand, so that the device never touches a ring that the driver has freed.
    fn set_status(&self, status: u8) {
        self.core.exclusively(|running| {
            let mut registers = self.core.registers.lock();
            if status == 0 {
                (*running, *registers) = (None, VirtioRegisters::reset(self.model.queue_count()));
                drop(registers);
                self.core.acknowledge(u8::MAX);
                return self.model.reset();
            }
            let features = registers.driver_features;
            let acceptable =
                features & !self.offered_features() == 0 && features >> VIRTIO_F_VERSION_1 & 1 != 0;
            let mut new = status & !registers.status & !NEEDS_RESET;
            if !acceptable || (registers.status | new) & FEATURES_OK == 0 {
                new &= !(FEATURES_OK | DRIVER_OK);
            }
            registers.status |= new;
            drop(registers);
            if new & DRIVER_OK != 0 {
                self.activate(running);
            }
        });
    }
}
