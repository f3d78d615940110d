//! System instructions, protection, and the delivery of events.

pub(crate) mod control;
pub(crate) mod debug;
mod descriptor;
pub(crate) mod far;
pub(crate) mod interrupt;
pub(crate) mod io;
pub(crate) mod iret;
pub(crate) mod msr;
pub(crate) mod processor;
pub(crate) mod segments;
pub(crate) mod syscall;
pub(crate) mod tables;
mod task;
