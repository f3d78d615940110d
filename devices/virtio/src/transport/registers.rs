//! The registers that both transports have, at different offsets (2.1, 2.2, 4.1.4.3 and 4.2.2).

use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use vmm_chipset::bus::read_image;
use vmm_chipset::{low_u8, low_u16, low_u32};

use crate::common::{ALL_INTERRUPTS, DRIVER_OK, FEATURES_OK, NEEDS_RESET, NO_VECTOR, Running};
use crate::device::Virtio;
use crate::features::has_feature;
use crate::model::Model;
use crate::queue::MAX_SIZE;
use crate::saved::VirtioRegisters;

const COMMON_FEATURES: u64 =
    (1 << VIRTIO_F_VERSION_1) | (1 << VIRTIO_RING_F_EVENT_IDX) | (1 << VIRTIO_RING_F_INDIRECT_DESC);

/// The size of the widest register.
pub const WORD_SIZE: usize = 4;
// The indices of a 64-bit value's words.
pub const LOW: u32 = 0;
pub const HIGH: u32 = 1;

/// The parts of a queue (2.6), in the order of its saved addresses.
#[derive(Clone, Copy)]
pub enum Area {
    Descriptor,
    Driver,
    Device,
}

#[derive(Clone, Copy)]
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
    /// The [`LOW`] or the [`HIGH`] word of an address.
    QueueAddress(Area, u32),
}

/// One of a value's 32-bit words. Those beyond the second are zero.
fn word(value: u64, index: u32) -> u32 {
    match index {
        LOW => low_u32(value),
        HIGH => low_u32(value >> 32),
        _ => 0,
    }
}

fn set_word(value: &mut u64, index: u32, word: u32) {
    const LOW_BITS: u64 = 0xffff_ffff;
    match index {
        LOW => *value = (*value & !LOW_BITS) | u64::from(word),
        HIGH => *value = (*value & LOW_BITS) | (u64::from(word) << 32),
        _ => {}
    }
}

impl Virtio<dyn Model> {
    fn offered_features(&self) -> u64 {
        self.model.features() | COMMON_FEATURES
    }

    pub(super) fn read_config(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.model.config(), offset, data);
    }

    pub(super) fn read(&self, register: Register) -> u32 {
        let registers = self.common.registers.lock();
        // The registers of a queue that does not exist read as zero.
        let queue = registers.queues.get(registers.queue_select as usize);
        match register {
            Register::DeviceFeatureSelect => registers.device_feature_select,
            Register::DeviceFeatures => {
                word(self.offered_features(), registers.device_feature_select)
            }
            Register::DriverFeatureSelect => registers.driver_feature_select,
            Register::DriverFeatures => {
                word(registers.driver_features, registers.driver_feature_select)
            }
            Register::ConfigVector => registers.config_vector.into(),
            Register::QueueCount => self.model.queue_count().into(),
            Register::Status => registers.status.into(),
            Register::ConfigGeneration => registers.config_generation.into(),
            Register::QueueSelect => registers.queue_select,
            Register::QueueMaxSize => queue.map_or(0, |_| MAX_SIZE.into()),
            Register::QueueSize => queue.map_or(0, |queue| queue.size.into()),
            Register::QueueVector => queue.map_or(0, |queue| queue.vector.into()),
            Register::QueueReady => queue.map_or(0, |queue| queue.ready.into()),
            Register::QueueAddress(area, half) => {
                queue.map_or(0, |queue| word(queue.addresses[area as usize], half))
            }
        }
    }

    pub(super) fn write(&self, register: Register, value: u32) {
        match register {
            Register::Status => self.set_status(low_u8(value.into())),
            Register::QueueReady => self.set_queue_ready(value == 1),
            _ => self.store(register, value),
        }
    }

    /// There is an MSI-X vector for each queue, and one more. Any other maps to none.
    fn vector(&self, number: u32) -> u16 {
        if number <= self.model.queue_count().into() {
            low_u16(number.into())
        } else {
            NO_VECTOR
        }
    }

    /// Writes a register that has no effect but to hold its value.
    fn store(&self, register: Register, value: u32) {
        let registers = &mut *self.common.registers.lock();
        let negotiating = registers.status & FEATURES_OK == 0;
        let setting_up = registers.status & DRIVER_OK == 0;
        let queue = registers.queues.get_mut(registers.queue_select as usize);
        match (register, queue) {
            (Register::DeviceFeatureSelect, _) => registers.device_feature_select = value,
            (Register::DriverFeatureSelect, _) => registers.driver_feature_select = value,
            (Register::DriverFeatures, _) if negotiating => {
                let index = registers.driver_feature_select;
                set_word(&mut registers.driver_features, index, value);
            }
            (Register::ConfigVector, _) => registers.config_vector = self.vector(value),
            (Register::QueueSelect, _) => registers.queue_select = value,
            (Register::QueueVector, Some(queue)) => queue.vector = self.vector(value),
            (Register::QueueSize, Some(queue)) if setting_up || !queue.ready => {
                queue.size = value.try_into().unwrap_or(0);
            }
            (Register::QueueAddress(area, half), Some(queue)) if setting_up || !queue.ready => {
                set_word(&mut queue.addresses[area as usize], half, value);
            }
            _ => {}
        }
    }

    /// This waits for the request at hand, so that after a reset the device never touches a ring
    /// that the driver has freed.
    fn set_status(&self, status: u8) {
        self.common.exclusively(|running| {
            if status == 0 {
                self.reset(running);
            } else {
                self.add_status(status, running);
            }
        });
    }

    fn reset(&self, running: &mut Running) {
        *running = None;
        *self.common.registers.lock() = VirtioRegisters::reset(self.model.queue_count());
        self.common.acknowledge(ALL_INTERRUPTS);
        self.model.reset();
    }

    fn accepts(&self, features: u64) -> bool {
        features & !self.offered_features() == 0 && has_feature(features, VIRTIO_F_VERSION_1)
    }

    /// Short of a reset, a driver can only set bits.
    fn add_status(&self, status: u8, running: &mut Running) {
        let mut registers = self.common.registers.lock();
        let mut new = status & !registers.status & !NEEDS_RESET;
        let negotiated = (registers.status | new) & FEATURES_OK != 0;
        if !negotiated || !self.accepts(registers.driver_features) {
            new &= !(FEATURES_OK | DRIVER_OK);
        }
        registers.status |= new;
        drop(registers);
        if new & DRIVER_OK != 0 {
            self.activate(running);
        }
    }
}
