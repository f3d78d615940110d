//! What the programs that launch Firecracker ask of a machine.

mod interrupts;
mod sequences;
mod templates;
