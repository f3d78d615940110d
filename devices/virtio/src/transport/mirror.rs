//! A copy of the MMIO transport's registers in memory, which an engine can let the guest read
//! without an exit.
//!
//! No read of these registers has an effect. A driver reads the interrupt status at every
//! interrupt.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use virtio_bindings::virtio_mmio::{
    VIRTIO_MMIO_CONFIG, VIRTIO_MMIO_CONFIG_GENERATION, VIRTIO_MMIO_INTERRUPT_STATUS,
};
use vmm_chipset::bus::{Window, value_of};
use vmm_chipset::low_u32;

use super::mmio::read_register;
use super::registers::WORD_SIZE;
use crate::common::Mirror;
use crate::device::Virtio;
use crate::model::Model;

pub struct MmioMirror {
    window: Arc<Window>,
    device: Weak<Virtio<dyn Model>>,
    /// Keeps an older copy from overwriting a newer one.
    copying: Mutex<()>,
}

impl MmioMirror {
    /// Makes a device keep its registers in `window` from now on.
    pub fn install(window: Arc<Window>, device: &Arc<Virtio<dyn Model>>) {
        let mirror = Self {
            window,
            device: Arc::downgrade(device),
            copying: Mutex::new(()),
        };
        _ = device.common.mirror.set(Box::new(mirror));
        device.common.refresh_mirror();
    }
}

impl Mirror for MmioMirror {
    fn show_interrupts(&self, status: u8) {
        self.window.set(VIRTIO_MMIO_INTERRUPT_STATUS, status.into());
    }

    fn refresh(&self) {
        let Some(device) = self.device.upgrade() else {
            return;
        };
        let _copying = self.copying.lock();
        // The generation is read first and shown last, so it never vouches for a configuration
        // older than itself.
        let generation = read_register(&device, VIRTIO_MMIO_CONFIG_GENERATION);
        let config = device.model.config();
        let config_offsets = (VIRTIO_MMIO_CONFIG..).step_by(WORD_SIZE);
        for (offset, word) in config_offsets.zip(config.chunks(WORD_SIZE)) {
            self.window.set(offset, low_u32(value_of(word)));
        }
        for offset in (0..VIRTIO_MMIO_CONFIG).step_by(WORD_SIZE) {
            match offset {
                VIRTIO_MMIO_INTERRUPT_STATUS => {
                    let registers = device.common.registers.lock();
                    self.show_interrupts(registers.interrupt_status);
                }
                VIRTIO_MMIO_CONFIG_GENERATION => self.window.set(offset, generation),
                _ => self.window.set(offset, read_register(&device, offset)),
            }
        }
    }
}
