//! The init of the built-in initramfs.
//!
//! To the host, this crate gives the [`PROGRAM`] and the format of its [`settings`]. With `--cfg
//! freestanding` it is the code of that program, and the base of any other that is to be a guest's
//! first process. It depends on nothing, so that it builds wherever the monitor does.
#![no_std]

mod console;
mod init;
mod ipv6;
mod locate;
mod root;
pub mod runtime;
pub mod services;
pub mod settings;
pub mod shares;
pub mod sys;
pub mod system;

pub use init::main;

/// The init, as a static ELF file. Run under the name `poweroff`, `halt` or `reboot`, it does that.
#[cfg(not(freestanding))]
pub static PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
