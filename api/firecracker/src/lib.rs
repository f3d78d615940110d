//! Firecracker's REST API, without a machine behind it.
//!
//! The [`Server`] turns HTTP into [`Request`]s, and [`config_file::read`] turns a file into the same. The rules that
//! need no look at the host are methods of [`types::VmConfiguration`]. The guest's side of the metadata service is
//! in [`metadata`].

pub mod config_file;
mod fault;
mod http;
pub mod json;
pub mod logger;
pub mod metadata;
pub mod metrics;
#[cfg(test)]
mod openapi;
mod request;
mod rules;
mod server;
mod sink;
pub mod types;

pub use fault::Fault;
pub use request::{Operation, Phase, Request};
pub use server::{Call, Reply, Server};

/// The release of Firecracker whose API this is.
pub const FIRECRACKER_VERSION: &str = "1.17.0";
