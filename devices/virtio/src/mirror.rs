//! A copy of the MMIO transport's registers in memory, which an engine can let the guest read without an exit.
//!
//! No read of these registers has an effect. A driver reads the interrupt status at every interrupt.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use virtio_bindings::virtio_mmio::{
    VIRTIO_MMIO_CONFIG, VIRTIO_MMIO_CONFIG_GENERATION, VIRTIO_MMIO_INTERRUPT_STATUS,
};

use crate::mmio::read_register;
use crate::{Model, Virtio};
use vmm_chipset::bus::{Window, value_of};
use vmm_chipset::low_u32;

pub(crate) struct Mirror {
    window: Arc<Window>,
    device: Weak<Virtio<dyn Model>>,
    /// Keeps an older copy from overwriting a newer one.
    copying: Mutex<()>,
}

impl Mirror {
    pub fn new(window: Arc<Window>, device: &Arc<Virtio<dyn Model>>) -> Self {
        Self {
            window,
            device: Arc::downgrade(device),
            copying: Mutex::new(()),
        }
    }

    /// The caller holds the lock of the device's registers.
    pub fn show_interrupts(&self, status: u8) {
        self.window.set(VIRTIO_MMIO_INTERRUPT_STATUS, status.into());
    }

    /// Copies everything. The caller holds neither the lock of the device's registers nor one of its model's.
    pub fn refresh(&self) {
        let Some(device) = self.device.upgrade() else {
            return;
        };
        let _copying = self.copying.lock();
        // The generation is read first and shown last, so it never vouches for a configuration older than itself.
        let generation = read_register(&device, VIRTIO_MMIO_CONFIG_GENERATION);
        for (offset, word) in (VIRTIO_MMIO_CONFIG..)
            .step_by(4)
            .zip(device.model.config().chunks(4))
        {
            self.window.set(offset, low_u32(value_of(word)));
        }
        for offset in (0..VIRTIO_MMIO_CONFIG).step_by(4) {
            match offset {
                VIRTIO_MMIO_INTERRUPT_STATUS => {
                    self.show_interrupts(device.core.registers.lock().interrupt_status)
                }
                VIRTIO_MMIO_CONFIG_GENERATION => self.window.set(offset, generation),
                _ => self.window.set(offset, read_register(&device, offset)),
            }
        }
    }
}
