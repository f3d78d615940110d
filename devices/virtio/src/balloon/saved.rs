//! What the balloon puts in a snapshot. These types are a file format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::saved::NoLimiters;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: NoLimiters,
    pub balloon: Progress,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    pub target_pages: u32,
    pub actual_pages: u32,
    pub statistics_interval: u64,
    /// By their tags.
    pub statistics: BTreeMap<u16, u64>,
    /// The buffer that goes back to the driver to ask for new statistics, and when it came.
    pub statistics_buffer: Option<(u16, u64)>,
    pub host_command: u32,
    pub guest_command: Option<u32>,
    pub last_run: u32,
    pub acknowledge_on_stop: bool,
}
