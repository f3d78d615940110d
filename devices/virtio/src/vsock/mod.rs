//! The socket device (5.10), with Unix sockets as the host's end, by Firecracker's convention.
//!
//! A host program connects to the device's socket, sends `CONNECT <port>\n` and gets
//! `OK <its own port>\n`. The guest's connection to port N of the host goes to the socket whose
//! path is the device's followed by `_N`.

mod connection;
mod listener;
mod model;
mod packet;
mod saved;
pub mod spec;
mod switch;

pub use listener::Listener;
pub use model::Vsock;
