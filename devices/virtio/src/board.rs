//! The steps that all of a machine's devices take together: [`DeviceResources`] are open,
//! [`Models`] are built from them, and a [`Board`] has those attached.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use vmm_confine::Confinement;
use vmm_memory::RegionSpec;

use crate::list::{Devices, Entry};
use crate::spec::{AnyModel, AnyResource, DeviceMemory, GuestNeeds, Handle, Kind, OpenError, Site};
use crate::{Counter, Error, Transport, Virtio, VirtioBus};

/// Tells a machine's devices apart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    kind: TypeId,
    /// The place among those of its kind.
    index: usize,
}

impl Key {
    fn new<K: Kind>(index: usize) -> Self {
        Self {
            kind: TypeId::of::<K>(),
            index,
        }
    }

    fn of(entry: &Entry) -> Self {
        Self {
            kind: entry.spec.kind(),
            index: entry.index,
        }
    }
}

/// What a machine's devices need of the host, open.
#[derive(Default)]
pub struct DeviceResources(BTreeMap<Key, AnyResource>);

impl DeviceResources {
    /// Sets the resource of the device at `index` among those of its kind.
    pub fn provide<K: Kind>(&mut self, index: usize, resource: K::Resource) {
        self.0.insert(Key::new::<K>(index), Box::new(resource));
    }

    /// The resource of the device at `index` among those of its kind.
    pub fn get_mut<K: Kind>(&mut self, index: usize) -> Option<&mut K::Resource> {
        self.0.get_mut(&Key::new::<K>(index))?.downcast_mut()
    }

    /// Opens the resource of each device that has none yet.
    pub fn open_missing(&mut self, devices: &Devices) -> Result<(), OpenError> {
        for entry in devices.entries() {
            let key = Key::of(&entry);
            if self.0.contains_key(&key) {
                continue;
            }
            self.0.insert(key, entry.spec.open_any()?);
        }
        Ok(())
    }

    /// What the devices ask of a Linux guest.
    pub fn guest_needs(&self, devices: &Devices, transport: Transport) -> GuestNeeds {
        let entries = devices.entries();
        let mut needs = GuestNeeds::default();
        if entries.is_empty() {
            return needs;
        }
        if transport == Transport::Pci {
            needs.drivers.push("virtio_pci");
        } else {
            needs.drivers.push("virtio_mmio");
            needs.mmio_slots = transport.mmio_places().take(entries.len()).collect();
        }
        for entry in entries {
            let resource = self.0.get(&Key::of(&entry));
            entry.spec.add_any_needs(resource, entry.index, &mut needs);
        }
        needs
    }

    /// Makes each device's model.
    pub fn build(
        mut self,
        devices: &Devices,
        ram_size: u64,
        confinement: &Confinement,
    ) -> Result<Models, OpenError> {
        let mut models = Models {
            models: Vec::new(),
            memory: DeviceMemory::new(ram_size),
            companions: Vec::new(),
        };
        for entry in devices.entries() {
            let label = Label {
                key: Key::of(&entry),
                kind: entry.spec.kind_name(),
                id: entry.spec.device_id().map(String::from),
            };
            let mut site = Site {
                index: entry.index,
                confinement,
                memory: &mut models.memory,
                companions: &mut models.companions,
            };
            let resource = self.0.remove(&label.key);
            let model = entry.spec.build_any(resource, &mut site)?;
            models.models.push((label, model));
        }
        Ok(models)
    }
}

/// What the board knows a device by.
struct Label {
    key: Key,
    kind: &'static str,
    id: Option<String>,
}

/// Devices that have no machine yet. Some bring memory, so this comes before the guest's memory is
/// mapped.
pub struct Models {
    models: Vec<(Label, Box<dyn AnyModel>)>,
    memory: DeviceMemory,
    companions: Vec<Box<dyn Any + Send>>,
}

impl Models {
    /// The regions that the guest's memory must have beside its RAM.
    pub fn regions(&self) -> &[RegionSpec] {
        self.memory.regions()
    }

    /// Gives the devices their places on an empty bus. They are paused.
    pub fn attach(self, mut bus: VirtioBus) -> Result<Board, Error> {
        let mut devices = Vec::new();
        for (label, model) in self.models {
            devices.push((label, model.attach(&mut bus)?));
        }
        bus.connect_doorbells()?;
        Ok(Board {
            devices,
            bus,
            companions: self.companions,
        })
    }
}

/// The devices of a machine. Dropping it ends their threads.
pub struct Board {
    devices: Vec<(Label, Handle)>,
    bus: VirtioBus,
    companions: Vec<Box<dyn Any + Send>>,
}

/// One device's totals so far.
pub struct DeviceCounters {
    /// Its [`Kind::NAME`].
    pub kind: &'static str,
    /// Its [`Kind::id`].
    pub id: Option<String>,
    /// How often the driver has broken the specification.
    pub faults: u64,
    /// What its model counts.
    pub counters: Vec<Counter>,
}

/// The host could not commit what the guest has written to a device.
#[derive(Debug, thiserror::Error)]
#[error("cannot sync the file of the device {id:?}: {source}")]
pub struct SyncError {
    id: String,
    source: io::Error,
}

impl Board {
    /// Pauses, resumes, saves and restores them all.
    pub fn bus(&self) -> &VirtioBus {
        &self.bus
    }

    /// The device at `index` among those of its kind.
    pub fn device<K: Kind>(&self, index: usize) -> Option<Arc<Virtio<K::Model>>> {
        let key = Key::new::<K>(index);
        let (_, handle) = self.devices.iter().find(|(label, _)| label.key == key)?;
        handle.typed.clone().downcast().ok()
    }

    /// The first `T` that a device has started beside its model.
    pub fn companion<T: Any>(&self) -> Option<&T> {
        let mut companions = self.companions.iter();
        companions.find_map(|companion| companion.downcast_ref())
    }

    /// Commits what the guest has written to its disks and its pmem.
    pub fn sync(&self) -> Result<(), SyncError> {
        for (label, handle) in &self.devices {
            handle.device.model.sync().map_err(|source| SyncError {
                id: label.id.clone().unwrap_or_default(),
                source,
            })?;
        }
        Ok(())
    }

    /// Each device's totals so far.
    pub fn counters(&self) -> Vec<DeviceCounters> {
        let counters_of = |(label, handle): &(Label, Handle)| DeviceCounters {
            kind: label.kind,
            id: label.id.clone(),
            faults: handle.device.faults(),
            counters: handle.device.model.counters(),
        };
        self.devices.iter().map(counters_of).collect()
    }
}
