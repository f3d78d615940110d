//! The software engine's local APICs, in xAPIC and x2APIC mode (SDM vol. 3, chapter 12).

mod bus;
mod local;
mod message;
mod registers;
mod requests;
mod timer;

pub use self::bus::ApicBus;
pub use self::local::LocalApic;
pub use self::registers::Refused;
pub use self::requests::Requests;
pub use crate::saved::LocalApicState;
