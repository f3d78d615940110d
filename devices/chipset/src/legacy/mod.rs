//! The devices at fixed addresses that PC software expects.

mod calendar;
mod fw_cfg;
mod i8042;
mod pit;
mod power;
mod rtc;
mod test_device;
mod uart;

pub use fw_cfg::FwCfg;
pub(crate) use i8042::I8042;
pub(crate) use pit::Pit;
pub(crate) use power::PowerManagement;
pub use power::{PowerEvent, PowerSwitch};
pub(crate) use rtc::Rtc;
pub(crate) use test_device::TestDevice;
pub use uart::{SerialOutput, Uart};
