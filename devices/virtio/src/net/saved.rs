//! What a network interface puts in a snapshot. This type is a file format.

use serde::{Deserialize, Serialize};

use crate::saved::Limiter;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// For what the guest receives, then for what it sends.
    pub limiters: [Limiter; 2],
}
