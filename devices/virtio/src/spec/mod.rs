//! What the description of any kind of device has to provide.
//!
//! Each kind implements [`Kind`] in the `spec.rs` of its folder, and has a line in `list.rs`.

mod erased;
mod limits;
mod needs;
mod site;

use std::error::Error;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vmm_host::{FileError, HostError};

pub use self::erased::{AnyKind, AnyModel, AnyResource, Handle};
pub use self::limits::{Bucket, InvalidLimits, SavedLimits};
pub use self::needs::{GuestNeeds, Mount, RootDevice, StaticNetwork};
pub use self::site::{DeviceMemory, NoRoom, Site};
use crate::{Model, Virtio};

/// Why a device's resource could not be opened, or its model not be made.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum OpenError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    UserNet(#[from] vmm_usernet::Error),
    #[error(transparent)]
    NoRoom(#[from] NoRoom),
    #[error("the machine was not given what its {0} device needs of the host")]
    NotOpen(&'static str),
}

/// The description of one device, and the steps from there to its [`Model`].
///
/// The steps come in the order of the methods: the machine's spec is checked, a front opens the
/// resource, and the machine builds the model from it.
pub trait Kind: Clone + 'static {
    /// What the device needs of the host, open.
    type Resource: Send + 'static;
    /// What serves the guest.
    type Model: Model;
    /// What can be wrong with the description.
    type Invalid: Error;
    /// The description as snapshots hold it. A field is never renamed or removed there, and a new
    /// one has a default.
    type Saved: Clone + Serialize + DeserializeOwned;

    /// The name under which its counters are reported.
    const NAME: &'static str;
    /// Linux's drivers for it, as modules.
    const DRIVERS: &'static [&'static str];

    /// The name that the user gave it.
    fn id(&self) -> Option<&str> {
        None
    }

    /// Whether the kernel is to mount it as its root.
    fn is_root(&self) -> bool {
        false
    }

    /// Checks all that needs no look at the host. `earlier` has those of its kind that come first.
    fn check(&self, earlier: &[Self], ram_size: u64) -> Result<(), Self::Invalid>;

    /// Opens what the description names on the host.
    fn open(&self) -> Result<Self::Resource, OpenError>;

    /// Adds what the device asks of a Linux guest, beyond its drivers. `index` is its place among
    /// those of its kind.
    fn add_needs(&self, _resource: &Self::Resource, _index: usize, _needs: &mut GuestNeeds) {}

    /// Makes the model.
    fn build(&self, resource: Self::Resource, site: &mut Site) -> Result<Self::Model, OpenError>;

    /// The description for a snapshot.
    fn to_saved(&self) -> Self::Saved;

    /// The description from a snapshot. It is checked afterwards, like any other.
    fn from_saved(saved: Self::Saved) -> Self;
}

/// A change to a device of a machine that has started.
pub trait Update {
    /// The kind of device.
    type Kind: Kind;
    /// Why the device may refuse.
    type Refusal: Error;

    /// The device's name, if its kind has names.
    fn id(&self) -> Option<&str> {
        None
    }

    /// Changes a copy of the description, which is then checked.
    fn amend(&self, spec: &mut Self::Kind) -> Result<(), Self::Refusal>;

    /// Changes the device. After a refusal, the device and its description are as they were.
    fn apply(self, device: &Virtio<<Self::Kind as Kind>::Model>) -> Result<(), Self::Refusal>;
}

/// What a device of a machine that has started says of itself.
pub trait Report {
    /// The kind of device.
    type Kind: Kind;

    /// Asks the device.
    fn of(model: &<Self::Kind as Kind>::Model) -> Self;
}
