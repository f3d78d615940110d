//! The description of the way to the metadata service.

use std::net::Ipv4Addr;

use vmm_virtio::kinds::NetSpec;

/// How the guest reaches the metadata service.
///
/// The machine only keeps this, also in its snapshots. The front that offers the service gives each
/// of these interfaces an [`Interceptor`](super::Interceptor).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MetadataSpec {
    /// The names of the interfaces that lead to it.
    pub interfaces: Vec<String>,
    /// Its link-local address.
    pub address: Ipv4Addr,
    /// Whether each request needs a session token.
    pub needs_token: bool,
    /// Whether answers are plain text whatever the guest accepts, as on EC2.
    pub always_text: bool,
}

/// What can be wrong with a [`MetadataSpec`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidMetadata {
    #[error("give one from 169.254.1.0 to 169.254.254.255")]
    Address,
    #[error("name at least one")]
    NoInterface,
    #[error("no such device is named {0:?}")]
    UnknownInterface(String),
}

impl MetadataSpec {
    /// The address that clients look for the service at.
    pub const DEFAULT_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 169, 254);

    pub(super) fn check(&self, nets: &[NetSpec]) -> Result<(), InvalidMetadata> {
        // The first and last 256 addresses are reserved (RFC 3927, 2.1).
        if !matches!(self.address.octets(), [169, 254, 1..=254, _]) {
            return Err(InvalidMetadata::Address);
        }
        if self.interfaces.is_empty() {
            return Err(InvalidMetadata::NoInterface);
        }
        for id in &self.interfaces {
            if !nets.iter().any(|net| net.id == *id) {
                return Err(InvalidMetadata::UnknownInterface(id.clone()));
            }
        }
        Ok(())
    }
}
