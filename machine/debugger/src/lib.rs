//! A server for gdb's remote protocol. Each vCPU is a thread, and the guest and its time stop as
//! one.

mod listener;
mod registers;
mod server;
mod session;
mod target;

pub use listener::{BindError, Listener};
pub use server::Debugger;
