//! A PC's buses, interrupt controllers and fixed devices. None knows which engine runs the guest.
//!
//! A [`chipset::Chipset`] holds the buses and the devices that every machine has. Locks are taken
//! in one order: a device, then the interrupt controllers, then a local APIC, then the clock's
//! timers.

mod bits;
pub mod bus;
pub mod chipset;
pub mod clock;
pub mod interrupts;
pub mod lapic;
pub mod legacy;
pub mod pci;
pub mod random;
pub mod saved;

pub use bits::{low_u8, low_u16, low_u32};
