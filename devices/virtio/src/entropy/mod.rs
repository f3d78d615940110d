//! The entropy device (5.4).

mod model;
mod saved;
pub mod spec;

pub use model::Entropy;
