//! The wiring from devices to processors: interrupt lines, the two PICs and the I/O APIC.

mod ioapic;
mod message;
mod pic;
mod wiring;

pub use ioapic::LINES;
pub use message::{LocalApics, Msi};
pub use wiring::{Interrupts, Line};
