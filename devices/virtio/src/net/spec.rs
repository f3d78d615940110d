//! The description of a network interface on a TAP device, and the way from there to its model.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::path::Path;

use vmm_host::{FileError, HostError};

pub use super::Interceptor;
use super::{Net, NetOptions, Tap};
use crate::spec::{GuestNeeds, InvalidLimits, Kind, OpenError, Site, Update};
use crate::{Limits, Virtio};

/// What IPv4 requires of every link (RFC 791).
const LEAST_MTU: u16 = 68;

/// A network interface on a TAP device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NetSpec {
    /// Its name.
    pub id: String,
    /// The name of the host's TAP device.
    pub tap: String,
    /// The guest's Ethernet address. Without one, the guest chooses.
    pub mac: Option<[u8; 6]>,
    /// The MTU to tell the guest.
    pub mtu: Option<u16>,
    /// Limits on what the guest receives.
    pub receive_limits: Limits,
    /// Limits on what the guest sends.
    pub transmit_limits: Limits,
}

impl NetSpec {
    /// An interface whose address follows from the TAP device's name, so that it lasts across
    /// boots.
    pub fn on_tap(id: String, tap: String) -> Self {
        const LOCALLY_ADMINISTERED: u8 = 0x06;
        let hash = tap.bytes().fold(0u64, |hash, byte| {
            hash.wrapping_mul(131).wrapping_add(byte.into())
        });
        let [_, _, mut mac @ ..] = hash.to_be_bytes();
        mac[0] = LOCALLY_ADMINISTERED;
        Self {
            id,
            tap,
            mac: Some(mac),
            ..Self::default()
        }
    }
}

/// What can be wrong with a [`NetSpec`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidNet {
    #[error("the interfaces {first:?} and {second:?} cannot have the same Ethernet address")]
    SameMac { first: String, second: String },
    #[error("the interfaces {first:?} and {second:?} cannot have the same TAP device")]
    SameTap { first: String, second: String },
    #[error("give at least {LEAST_MTU}")]
    Mtu,
    #[error(transparent)]
    ReceiveLimits(InvalidLimits),
    #[error(transparent)]
    TransmitLimits(InvalidLimits),
}

#[derive(Debug, thiserror::Error)]
enum TapProblem {
    #[error("{source}; make it yours with `sudo ip tuntap add {name} mode tap user $USER`")]
    NotOurs { name: String, source: io::Error },
    #[error("{0}; another program has it open")]
    Busy(#[source] io::Error),
    #[error("{0}; an interface of that name must be a TAP device with one queue")]
    WrongKind(#[source] io::Error),
    #[error(transparent)]
    Other(io::Error),
}

/// The host's side of an interface.
pub struct NetResource {
    /// The TAP device.
    pub tap: Tap,
    /// Answers some of the guest's frames itself, as the metadata service does.
    pub interceptor: Option<Box<dyn Interceptor>>,
}

impl Kind for NetSpec {
    type Resource = NetResource;
    type Model = Net;
    type Invalid = InvalidNet;
    type Saved = frozen::Interface;

    const NAME: &'static str = "net";
    const DRIVERS: &'static [&'static str] = &["virtio_net"];

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn check(&self, earlier: &[Self], _ram_size: u64) -> Result<(), InvalidNet> {
        for other in earlier {
            let first = other.id.clone();
            let second = self.id.clone();
            if self.tap == other.tap {
                return Err(InvalidNet::SameTap { first, second });
            }
            if self.mac.is_some() && self.mac == other.mac {
                return Err(InvalidNet::SameMac { first, second });
            }
        }
        if self.mtu.is_some_and(|mtu| mtu < LEAST_MTU) {
            return Err(InvalidNet::Mtu);
        }
        self.receive_limits
            .check()
            .map_err(InvalidNet::ReceiveLimits)?;
        self.transmit_limits
            .check()
            .map_err(InvalidNet::TransmitLimits)
    }

    fn open(&self) -> Result<NetResource, OpenError> {
        let tap = Tap::open(&self.tap).map_err(|source| {
            let name = self.tap.clone();
            let problem = match source.kind() {
                ErrorKind::PermissionDenied => TapProblem::NotOurs { name, source },
                ErrorKind::ResourceBusy => TapProblem::Busy(source),
                ErrorKind::InvalidInput => TapProblem::WrongKind(source),
                _ => TapProblem::Other(source),
            };
            FileError::new("TAP device", Path::new(&self.tap), problem)
        })?;
        Ok(NetResource {
            tap,
            interceptor: None,
        })
    }

    fn add_needs(&self, _resource: &NetResource, _index: usize, needs: &mut GuestNeeds) {
        needs.interfaces += 1;
    }

    fn build(&self, resource: NetResource, _site: &mut Site) -> Result<Net, OpenError> {
        let options = NetOptions {
            mac: self.mac,
            mtu: self.mtu,
            receive_limits: self.receive_limits,
            transmit_limits: self.transmit_limits,
            interceptor: resource.interceptor,
        };
        let net = Net::on_tap(resource.tap, options);
        Ok(net.map_err(HostError::of("attach a TAP device"))?)
    }

    fn to_saved(&self) -> frozen::Interface {
        self.into()
    }

    fn from_saved(saved: frozen::Interface) -> Self {
        saved.into()
    }
}

/// A change to an interface's limits.
pub struct NetUpdate {
    /// The interface's name.
    pub id: String,
    /// The buckets to replace for what the guest receives.
    pub receive_limits: Limits,
    /// The buckets to replace for what the guest sends.
    pub transmit_limits: Limits,
}

impl Update for NetUpdate {
    type Kind = NetSpec;
    type Refusal = Infallible;

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn amend(&self, spec: &mut NetSpec) -> Result<(), Infallible> {
        spec.receive_limits.merge(self.receive_limits);
        spec.transmit_limits.merge(self.transmit_limits);
        Ok(())
    }

    fn apply(self, device: &Virtio<Net>) -> Result<(), Infallible> {
        device.model.receive_limiter.update(self.receive_limits);
        device.model.transmit_limiter.update(self.transmit_limits);
        device.wake();
        Ok(())
    }
}

/// The description as snapshots hold it.
mod frozen {
    use serde::{Deserialize, Serialize};

    use super::NetSpec;
    use crate::spec::SavedLimits;

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Interface {
        iface_id: String,
        host_dev_name: String,
        guest_mac: Option<Mac>,
        mtu: Option<u16>,
        #[serde(default)]
        rx_rate_limiter: SavedLimits,
        #[serde(default)]
        tx_rate_limiter: SavedLimits,
    }

    /// Six hexadecimal bytes between colons.
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(try_from = "String", into = "String")]
    struct Mac([u8; 6]);

    #[derive(Debug, thiserror::Error)]
    #[error("it is no MAC address")]
    struct InvalidMac;

    impl TryFrom<String> for Mac {
        type Error = InvalidMac;

        fn try_from(text: String) -> Result<Self, InvalidMac> {
            let mut bytes = Vec::new();
            for digits in text.split(':') {
                bytes.push(u8::from_str_radix(digits, 16).map_err(|_| InvalidMac)?);
            }
            bytes.try_into().map(Self).map_err(|_| InvalidMac)
        }
    }

    impl From<Mac> for String {
        fn from(mac: Mac) -> Self {
            mac.0.map(|byte| format!("{byte:02x}")).join(":")
        }
    }

    impl From<&NetSpec> for Interface {
        fn from(spec: &NetSpec) -> Self {
            Self {
                iface_id: spec.id.clone(),
                host_dev_name: spec.tap.clone(),
                guest_mac: spec.mac.map(Mac),
                mtu: spec.mtu,
                rx_rate_limiter: spec.receive_limits.into(),
                tx_rate_limiter: spec.transmit_limits.into(),
            }
        }
    }

    impl From<Interface> for NetSpec {
        fn from(saved: Interface) -> Self {
            Self {
                id: saved.iface_id,
                tap: saved.host_dev_name,
                mac: saved.guest_mac.map(|mac| mac.0),
                mtu: saved.mtu,
                receive_limits: saved.rx_rate_limiter.into(),
                transmit_limits: saved.tx_rate_limiter.into(),
            }
        }
    }
}
