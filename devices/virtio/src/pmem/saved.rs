//! What persistent memory puts in a snapshot. This type is a file format.

use serde::{Deserialize, Serialize};

use crate::saved::Limiter;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: [Limiter; 1],
}
