//! One PCI bus behind an i440FX host bridge, with configuration space at ports and in memory.

mod bus;
mod function;

pub use bus::{PciBus, PciDevice, SLOTS};
pub use function::{BAR_SIZE, Function, Identity, MSIX_START, Signalled};
