//! The checks of all a machine's devices together.

use crate::list::{Devices, InvalidDevice};
use crate::{Error, VirtioBus};

/// What can be wrong with [`Devices`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidDevices {
    #[error(transparent)]
    TooMany(Error),
    #[error("{first:?} and {second:?} cannot both be the root device")]
    TwoRoots { first: String, second: String },
    #[error(transparent)]
    Device(#[from] InvalidDevice),
}

impl Devices {
    /// Checks all that needs no look at the host.
    pub fn check(&self, ram_size: u64, pci: bool) -> Result<(), InvalidDevices> {
        let entries = self.entries();
        VirtioBus::check_room(entries.len(), pci).map_err(InvalidDevices::TooMany)?;

        let mut roots = entries
            .iter()
            .filter(|entry| entry.spec.is_root_device())
            .map(|entry| entry.spec.device_id().unwrap_or_default());
        if let Some(first) = roots.next()
            && let Some(second) = roots.next()
        {
            return Err(InvalidDevices::TwoRoots {
                first: first.into(),
                second: second.into(),
            });
        }
        Ok(self.check_each(ram_size)?)
    }
}
