//! Firecracker's REST API, as a front of the machine.
//!
//! The [`Server`] turns HTTP into [`Request`]s, and [`config_file::read`] turns a file into the
//! same. An [`Instance`] carries them out. For that, `translate/` turns the bodies in [`types`]
//! into the machine's spec, and back. The guest's side of the metadata service is in [`metadata`].

pub mod config_file;
mod fault;
mod http;
mod instance;
pub mod json;
pub mod logger;
pub mod metadata;
pub mod metrics;
#[cfg(test)]
mod openapi;
mod request;
mod server;
mod sink;
mod status;
mod translate;
pub mod types;

pub use fault::Fault;
pub use instance::{Caller, Instance, InstanceOptions};
pub use request::{Operation, Phase, Request};
pub use server::{Call, Reply, Server};

/// The release of Firecracker whose API this is.
pub const FIRECRACKER_VERSION: &str = "1.17.0";
