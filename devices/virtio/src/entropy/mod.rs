//! The entropy device (5.4).

mod model;
mod saved;

pub use model::Entropy;
