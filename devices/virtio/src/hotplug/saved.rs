//! What the memory device puts in a snapshot. These types are a file format.

use serde::{Deserialize, Serialize};

use crate::saved::NoLimiters;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: NoLimiters,
    pub hotplug: Blocks,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Blocks {
    pub requested_size: u64,
    /// One for each block.
    pub plugged: Vec<bool>,
}
