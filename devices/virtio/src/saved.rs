//! What all virtio devices put in a snapshot. What one kind adds is in its folder's `saved.rs`.
//!
//! These types are a file format: they hold what a guest can observe and nothing of the host, and a
//! new field needs a default. Times are readings of the guest's clock. A file is not trusted, so a
//! device accepts any value that the types can hold.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use vmm_chipset::saved::PciBus;

/// The virtio devices, in the order in which they were attached, and the PCI bus if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VirtioState {
    pub(crate) devices: Vec<Virtio>,
    pub(crate) pci: Option<PciBus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Virtio {
    pub kind: u32,
    pub registers: VirtioRegisters,
    pub model: ModelState,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VirtioRegisters {
    pub status: u8,
    pub device_feature_select: u32,
    pub driver_feature_select: u32,
    pub driver_features: u64,
    pub queue_select: u32,
    pub queues: Vec<Queue>,
    pub config_vector: u16,
    pub config_generation: u8,
    pub interrupt_status: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queue {
    pub size: u16,
    pub ready: bool,
    /// The descriptor table, the available ring and the used ring.
    pub addresses: [u64; 3],
    pub vector: u16,
    pub next_available: u16,
    pub next_used: u16,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Limiter {
    /// For bytes, then for operations.
    pub buckets: [Option<Bucket>; 2],
}

/// Format 1 has a list of limiters in the state of every kind, even of one that has none.
pub type NoLimiters = [Limiter; 0];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bucket {
    pub size: u64,
    pub refill_time: u64,
    /// What is left of the one-time burst.
    pub burst: u64,
    pub full_at: u64,
}

/// What one kind of device saves, as JSON that only that kind reads.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ModelState(Box<RawValue>);

/// A [`ModelState`] is not what its kind of device writes.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct MalformedState(#[from] serde_json::Error);

impl ModelState {
    /// The JSON of a model's own type.
    pub fn encode(state: &impl Serialize) -> Self {
        let json = serde_json::value::to_raw_value(state);
        Self(json.expect("a saved state is plain data, which JSON can hold"))
    }

    /// Reads a model's own type.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, MalformedState> {
        Ok(serde_json::from_str(self.0.get())?)
    }
}

impl PartialEq for ModelState {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}

impl Eq for ModelState {}
