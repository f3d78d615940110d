//! The guest's one clock, and the timers and counters that follow it.

mod arithmetic;
mod timers;
mod tsc;

pub use arithmetic::{SECOND, scale, scale_up};
pub(crate) use timers::MIN_PERIOD;
pub use timers::{Clock, Timer};
pub use tsc::Tsc;
