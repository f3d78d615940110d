//! Looks at and changes the devices of a machine, of whatever kind.

use std::sync::Arc;

use vmm_virtio::user_net::spec::{Drain, UserNet};
use vmm_virtio::{DeviceCounters, Kind, Listed, Report, Update, Virtio};

use super::Machine;
use crate::spec::InvalidSpec;

/// Why an [`Update`] was refused. The machine is as it was.
#[derive(Debug, thiserror::Error)]
pub enum UpdateError<R> {
    /// The machine has no device of that kind and name.
    #[error("the machine has no such device")]
    NoDevice,
    /// The description would no longer make sense.
    #[error(transparent)]
    Invalid(InvalidSpec),
    /// The device has a reason of its own.
    #[error(transparent)]
    Refused(R),
}

impl Machine {
    /// Changes a device, and its description with it.
    pub fn update<U>(&mut self, update: U) -> Result<(), UpdateError<U::Refusal>>
    where
        U: Update<Kind: Listed>,
    {
        let index = U::Kind::all(&self.spec.devices)
            .iter()
            .position(|device| device.id() == update.id())
            .ok_or(UpdateError::NoDevice)?;
        let device = self.board.device::<U::Kind>(index);
        let device = device.ok_or(UpdateError::NoDevice)?;

        let mut spec = self.spec.clone();
        let description = &mut U::Kind::all_mut(&mut spec.devices)[index];
        update.amend(description).map_err(UpdateError::Refused)?;
        spec.check().map_err(UpdateError::Invalid)?;
        update.apply(&device).map_err(UpdateError::Refused)?;
        self.spec = spec;
        Ok(())
    }

    /// What the first device of a kind says of itself.
    pub fn report<R: Report>(&self) -> Option<R> {
        let device = self.device::<R::Kind>()?;
        Some(R::of(&device.model))
    }

    /// The first device of a kind, for a caller that is its other end.
    pub fn device<K: Kind>(&self) -> Option<Arc<Virtio<K::Model>>> {
        self.board.device::<K>(0)
    }

    /// The way to wait for the guest's last bytes on the user-mode network, if there is one. It
    /// outlives the machine.
    pub fn network_drain(&self) -> Option<Drain> {
        self.board.companion().map(UserNet::drain)
    }

    /// Each device's totals so far.
    pub fn device_counters(&self) -> Vec<DeviceCounters> {
        self.board.counters()
    }
}
