//! Runs a command in a machine of its own, from a saved template.
//!
//! [`Launch::prepare`] does all that can take long: it gets the root (`root.rs`), writes the
//! agent's request (`request.rs`), and finds or boots the template (`template.rs`).
//! [`Launch::start`] then restores a copy of the template on a thread of its own (`supervisor.rs`),
//! and returns the [`Child`] whose streams lead to the agent in it.

mod cache;
mod child;
mod console;
mod error;
mod kernel;
mod launch;
mod request;
mod root;
mod sources;
mod spec;
mod supervisor;
mod template;

pub use child::{Child, ExitStatus, Output, Process, Signaller};
pub use error::{ConsoleTail, Error, GuestFailure};
pub use kernel::default_kernel;
pub use launch::Launch;
pub use request::Request;
pub use spec::{CommandSpec, Root, RootSpec, SandboxSpec, WindowSize};
pub use supervisor::{Connections, Ending};
pub use vmm_agent::wire::FAILED;
