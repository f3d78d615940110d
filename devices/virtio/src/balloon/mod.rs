//! The traditional memory balloon (5.5), with statistics, free-page hinting and free-page
//! reporting.

mod model;
mod saved;
pub mod spec;
mod wire;

pub use model::{Balloon, BalloonOptions, BalloonStatus};
