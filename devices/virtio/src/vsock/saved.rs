//! What the socket device puts in a snapshot. This type is a file format.

use serde::{Deserialize, Serialize};

use crate::saved::NoLimiters;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: NoLimiters,
    /// Where the device is in numbering the host's ports. The guest may still hold sockets for
    /// earlier ones.
    #[serde(default)]
    pub vsock_port: u32,
}
