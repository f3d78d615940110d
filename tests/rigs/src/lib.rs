//! Rigs that drive one part of the monitor, for its tests and for the fuzz targets.

#[cfg(feature = "devices")]
pub mod devices;
#[cfg(feature = "frames")]
pub mod frames;
