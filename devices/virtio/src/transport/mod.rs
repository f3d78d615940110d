//! The two ways in which a driver reaches a device's registers (4).

mod mirror;
mod mmio;
mod pci;
mod registers;

pub use mirror::MmioMirror;
pub use mmio::MmioTransport;
pub use pci::PciTransport;
