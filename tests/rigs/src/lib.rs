//! Rigs that drive one part of the monitor, for its tests and for the fuzz targets.

#[cfg(feature = "devices")]
pub mod devices;
#[cfg(feature = "emulator")]
pub mod emulator;
#[cfg(feature = "frames")]
pub mod frames;
#[cfg(feature = "lockstep")]
pub mod lockstep;
