//! What can keep the network from starting.

use std::io;
use std::net::SocketAddr;

/// Why the network could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A port to publish is taken or privileged.
    #[error("cannot publish a port at {0}: {1}; choose another")]
    Publish(SocketAddr, io::Error),
    /// The host is out of descriptors or threads.
    #[error("cannot start the user-mode network: {0}")]
    Host(#[from] io::Error),
}
