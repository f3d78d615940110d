//! All the virtio devices of a machine, and their places in it.

use std::io;
use std::sync::Arc;

use virtio_bindings::virtio_mmio::VIRTIO_MMIO_QUEUE_NOTIFY;
use vmm_chipset::bus::{Doorbells, Window};
use vmm_chipset::chipset::Chipset;
use vmm_chipset::pci::{PciBus, SLOTS};
use vmm_chipset::{interrupts, low_u8, low_u32};
use vmm_confine::Confinement;
use vmm_x86::acpi::{VirtioMmio, irq};
use vmm_x86::layout::PLATFORM_DEVICES;

use crate::common::Wire;
use crate::device::Virtio;
use crate::model::Model;
use crate::saved::{MalformedState, VirtioState};
use crate::transport::{MmioMirror, MmioTransport, PciTransport};

const MMIO_SIZE: u64 = 0x1000;

/// Why devices could not be attached or restored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The MMIO transport has run out of interrupt lines.
    #[error(
        "virtio over MMIO has room for {0} devices; remove some, or use --enable-pci, which has \
         room for 31"
    )]
    MmioFull(usize),
    /// The PCI bus has run out of slots.
    #[error("the PCI bus has room for 31 devices; remove some")]
    PciFull,
    /// The host is out of descriptors or threads.
    #[error("cannot start a virtio device: {0}")]
    Host(#[from] io::Error),
    /// The saved state is of other devices.
    #[error("the saved virtio devices are not those of the saved configuration")]
    Mismatch,
    /// The saved state of one device is not what its kind writes.
    #[error("the saved state of the virtio {device} device is malformed: {source}")]
    Malformed {
        /// The name of its kind.
        device: &'static str,
        /// What is wrong.
        source: MalformedState,
    },
}

/// How a guest reaches its virtio devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// The machine gets a PCI bus, which takes all of them.
    Pci,
    /// MMIO, with an interrupt line for each.
    Mmio,
    /// MMIO for a guest that does not use the I/O APIC. They share lines when the PICs' run out.
    MmioOnPics,
}

impl Transport {
    /// The places that devices get on MMIO, in order. There are as many on the PICs as elsewhere.
    pub(crate) fn mmio_places(self) -> impl Iterator<Item = VirtioMmio> {
        let free_below = |end: u8| {
            let lines = irq::COM1 + 1..end;
            lines.filter(|line| ![irq::RTC, irq::SCI].contains(line))
        };
        let all = low_u8(interrupts::LINES.into());
        let usable = match self {
            Self::MmioOnPics => irq::PIC_LINES,
            Self::Pci | Self::Mmio => all,
        };
        let lines = free_below(usable).cycle().take(free_below(all).count());
        (0..).zip(lines).map(|(index, line)| VirtioMmio {
            address: low_u32(PLATFORM_DEVICES.start + index * MMIO_SIZE),
            line,
        })
    }
}

/// The virtio devices, all on one transport. Dropping it ends their threads.
pub struct VirtioBus {
    chipset: Arc<Chipset>,
    doorbells: Option<Arc<dyn Doorbells>>,
    transport: Transport,
    pci: Option<Arc<PciBus>>,
    devices: Vec<Arc<Virtio<dyn Model>>>,
    mmio_slots: Vec<VirtioMmio>,
    confinement: Confinement,
}

impl VirtioBus {
    /// A bus without devices.
    pub fn new(
        chipset: &Arc<Chipset>,
        transport: Transport,
        doorbells: Option<Arc<dyn Doorbells>>,
        confinement: Confinement,
    ) -> Self {
        let pci = (transport == Transport::Pci).then(|| PciBus::new(&chipset.ports, &chipset.mmio));
        Self {
            chipset: chipset.clone(),
            doorbells,
            transport,
            pci,
            devices: Vec::new(),
            mmio_slots: Vec::new(),
            confinement,
        }
    }

    /// Checks that a transport has room for this many devices.
    pub fn check_room(count: usize, pci: bool) -> Result<(), Error> {
        if pci {
            // The host bridge has a slot.
            if count >= SLOTS {
                return Err(Error::PciFull);
            }
        } else {
            let places = Transport::Mmio.mmio_places().count();
            if count > places {
                return Err(Error::MmioFull(places));
            }
        }
        Ok(())
    }

    /// Adds a device, which is paused. The guest finds devices in the order of these calls.
    pub fn attach<M: Model>(&mut self, model: M) -> Result<Arc<Virtio<M>>, Error> {
        let index = self.devices.len();
        Self::check_room(index + 1, self.pci.is_some())?;
        let device = Virtio::new(model, &self.chipset, self.confinement.clone())?;
        self.devices.push(device.clone());
        let wire = match &self.pci {
            Some(pci) => self.place_on_pci(pci, device.clone(), index),
            None => self.place_on_mmio(device.clone(), index)?,
        };
        _ = device.common.wire.set(wire);
        Ok(device)
    }

    fn place_on_pci(&self, pci: &PciBus, device: Arc<Virtio<dyn Model>>, index: usize) -> Wire {
        let slot = low_u8(index as u64 + 1);
        let interrupts = &self.chipset.interrupts;
        let transport = PciTransport::new(device, slot, interrupts, self.doorbells.clone());
        let wire = Wire::Pci(transport.function.clone());
        pci.add(Arc::new(transport));
        wire
    }

    fn place_on_mmio(
        &mut self,
        device: Arc<Virtio<dyn Model>>,
        index: usize,
    ) -> Result<Wire, Error> {
        let place = self.transport.mmio_places().nth(index);
        let place = place.ok_or(Error::MmioFull(index))?;
        let transport = Arc::new(MmioTransport(device.clone()));
        self.chipset
            .mmio
            .insert_fixed(place.address, MMIO_SIZE, transport);
        if let Some(doorbells) = &self.doorbells {
            let window = Arc::new(Window::new()?);
            let is_mapped = doorbells.map_window(place.address.into(), &window)?;
            if is_mapped {
                MmioMirror::install(window, &device);
            }
        }
        let line = self.chipset.interrupts.line(place.line.into());
        self.mmio_slots.push(place);
        Ok(Wire::Edge(line))
    }

    /// Spares the MMIO devices' notifications an exit. Call it once, after the last
    /// [`attach`](Self::attach): KVM takes a grace period of many milliseconds to map a window
    /// after a doorbell has been registered.
    pub fn connect_doorbells(&self) -> Result<(), Error> {
        let Some(doorbells) = &self.doorbells else {
            return Ok(());
        };
        for (device, slot) in self.devices.iter().zip(&self.mmio_slots) {
            let address = slot.address + VIRTIO_MMIO_QUEUE_NOTIFY;
            doorbells.register(address.into(), None, &device.common.wakeup)?;
        }
        Ok(())
    }

    /// The devices' places if they are on MMIO, for the ACPI tables and the kernel's command line.
    pub fn mmio_slots(&self) -> &[VirtioMmio] {
        &self.mmio_slots
    }

    /// Makes the devices stop after the requests at hand, and does not wait for that, since a disk
    /// may be slow.
    pub fn pause(&self) {
        for device in &self.devices {
            device.common.set_paused(true);
        }
    }

    /// Lets the devices work.
    pub fn resume(&self) {
        for device in &self.devices {
            device.common.set_paused(false);
        }
    }

    /// Waits until the paused devices have stopped, and returns their state. They may interrupt and
    /// write to memory until then, so save them before anything else.
    pub fn save(&self) -> VirtioState {
        let devices = self.devices.iter().map(|device| device.save()).collect();
        VirtioState {
            devices,
            pci: self.pci.as_ref().map(|pci| pci.save()),
        }
    }

    /// Whether a state is of the same kinds of device, with as many queues, on the same transport.
    fn matches(&self, state: &VirtioState) -> bool {
        let same_transport = self.pci.is_some() == state.pci.is_some();
        let same_count = self.devices.len() == state.devices.len();
        let same_kinds = self
            .devices
            .iter()
            .zip(&state.devices)
            .all(|(device, saved)| {
                let queue_count = usize::from(device.model.queue_count());
                device.model.device_id() == saved.kind
                    && queue_count == saved.registers.queues.len()
            });
        same_transport && same_count && same_kinds
    }

    /// Gives paused devices the state of others that were attached in the same order. Memory must
    /// be restored already.
    pub fn restore(&self, state: &VirtioState) -> Result<(), Error> {
        if !self.matches(state) {
            return Err(Error::Mismatch);
        }
        if let Some(pci) = &self.pci
            && let Some(state) = &state.pci
        {
            pci.restore(state);
        }
        for (device, state) in self.devices.iter().zip(&state.devices) {
            device.restore(state).map_err(|source| Error::Malformed {
                device: device.model.name(),
                source,
            })?;
        }
        Ok(())
    }
}

impl Drop for VirtioBus {
    fn drop(&mut self) {
        for device in &self.devices {
            device.close();
        }
    }
}
