//! The engines, as the rest of this crate sees them.

pub mod select;

use std::sync::{Arc, LazyLock};

pub use vmm_engine::*;

pub static STATISTICS: LazyLock<Arc<Statistics>> = LazyLock::new(Arc::default);
