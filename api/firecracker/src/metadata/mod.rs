//! The metadata service: a JSON document that the host writes through the API and the guest reads
//! over HTTP.
//!
//! The guest's frames never leave the monitor. A network device shows each to an [`Endpoint`],
//! which keeps those for the service's address and answers them with a TCP stack of its own.

mod endpoint;
mod service;
mod store;

pub use endpoint::Endpoint;
pub use service::{Counters, Service};
pub use store::Store;
