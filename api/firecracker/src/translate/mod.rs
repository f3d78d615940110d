//! Turns the API's bodies into the machine's spec, and back.
//!
//! Whether a description makes sense is for the spec's check to say, and `blame.rs` names the field
//! that its refusal is about. What is refused here are the things that only the protocol can say,
//! and those that Firecracker refuses though our machine could do them.

mod blame;
mod cpu;
mod devices;
mod machine;
mod totals;

pub use blame::{blame, blame_update};
pub use devices::{limits, rate};
pub use machine::{configuration, machine_configuration, patched, set_boot_source, set_machine};
pub use totals::totals;
