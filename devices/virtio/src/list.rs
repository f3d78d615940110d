//! The one list of the kinds of device.

use serde::{Deserialize, Serialize};

use crate::spec::{AnyKind, Kind};

/// From the list, makes [`Devices`], its saved form and its errors.
macro_rules! device_kinds {
    ($($(#[$doc:meta])* $field:ident: $holder:ident<$folder:ident::$spec:ident>,)*) => {
        /// All that the `spec.rs` of each kind offers to fronts.
        pub mod kinds {
            $(pub use crate::$folder::spec::*;)*
        }

        /// A machine's virtio devices. The default is none.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        pub struct Devices {
            /// Whether they are on PCI and not on MMIO. With firmware they always are.
            pub pci: bool,
            $($(#[$doc])* pub $field: $holder<kinds::$spec>,)*
        }

        /// [`Devices`] as snapshots hold them. A kind that a snapshot lacks is absent.
        #[derive(Clone, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub struct SavedDevices {
            pci: bool,
            $($field: $holder<<kinds::$spec as Kind>::Saved>,)*
        }

        /// What is wrong with one device, by its kind.
        #[derive(Debug, thiserror::Error)]
        pub enum InvalidDevice {
            $($(#[$doc])* #[error(transparent)] $spec(<kinds::$spec as Kind>::Invalid),)*
        }

        $(impl Listed for kinds::$spec {
            fn all(devices: &Devices) -> &[Self] {
                devices.$field.as_slice()
            }

            fn all_mut(devices: &mut Devices) -> &mut [Self] {
                devices.$field.as_mut_slice()
            }
        })*

        impl Devices {
            /// Every device, in the order in which the guest finds them.
            pub(crate) fn entries(&self) -> Vec<Entry<'_>> {
                let mut entries = Vec::new();
                $(for (index, spec) in self.$field.iter().enumerate() {
                    entries.push(Entry { index, spec });
                })*
                entries
            }

            /// Has each device check itself.
            pub(crate) fn check_each(&self, ram_size: u64) -> Result<(), InvalidDevice> {
                $(check_all(self.$field.as_slice(), ram_size).map_err(InvalidDevice::$spec)?;)*
                Ok(())
            }

            /// The descriptions for a snapshot.
            pub fn to_saved(&self) -> SavedDevices {
                SavedDevices {
                    pci: self.pci,
                    $($field: Holder::of(self.$field.iter().map(Kind::to_saved)),)*
                }
            }

            /// The descriptions from a snapshot.
            pub fn from_saved(saved: SavedDevices) -> Self {
                Self {
                    pci: saved.pci,
                    $($field: Holder::of(saved.$field.into_iter().map(Kind::from_saved)),)*
                }
            }
        }
    };
}

// The guest finds devices in this order, and snapshots rely on it, so a new kind goes last. The
// fields' names are keys in the state file.
device_kinds! {
    /// The disks.
    drives: Vec<block::BlockSpec>,
    /// The network interfaces on TAP devices.
    nets: Vec<net::NetSpec>,
    /// An interface on a network made of the host's ordinary sockets.
    user_net: Option<user_net::UserNetSpec>,
    /// The files that are mapped as persistent memory.
    pmem: Vec<pmem::PmemSpec>,
    /// The socket device.
    vsock: Option<vsock::VsockSpec>,
    /// The entropy device.
    entropy: Option<entropy::EntropySpec>,
    /// The balloon.
    balloon: Option<balloon::BalloonSpec>,
    /// Memory that can be plugged later.
    hotplug: Option<hotplug::HotplugSpec>,
    /// The shared directories.
    shares: Vec<share::ShareSpec>,
}

/// A kind that is in the list.
pub trait Listed: Kind {
    /// The devices of this kind.
    fn all(devices: &Devices) -> &[Self];

    /// The same, to change them.
    fn all_mut(devices: &mut Devices) -> &mut [Self];
}

/// One device, of any kind.
pub(crate) struct Entry<'a> {
    /// Its place among those of its kind.
    pub index: usize,
    pub spec: &'a dyn AnyKind,
}

fn check_all<K: Kind>(devices: &[K], ram_size: u64) -> Result<(), K::Invalid> {
    for (index, device) in devices.iter().enumerate() {
        device.check(&devices[..index], ram_size)?;
    }
    Ok(())
}

/// Holds the devices of one kind: any number, or at most one.
trait Holder<T> {
    fn of(items: impl Iterator<Item = T>) -> Self;
}

impl<T> Holder<T> for Vec<T> {
    fn of(items: impl Iterator<Item = T>) -> Self {
        items.collect()
    }
}

impl<T> Holder<T> for Option<T> {
    fn of(mut items: impl Iterator<Item = T>) -> Self {
        items.next()
    }
}
