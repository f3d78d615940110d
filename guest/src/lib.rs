//! The init of the built-in initramfs.
//!
//! As a library, this crate gives the host the [`PROGRAM`] and the format of its [`settings`]. With `--cfg
//! freestanding` it is that program. It depends on nothing, so that it builds wherever the monitor does.
#![no_std]
#![cfg_attr(freestanding, no_main)]

mod agent;
mod console;
mod init;
mod locate;
mod root;
#[cfg(freestanding)]
mod runtime;
mod services;
pub mod settings;
mod sys;
pub mod wire;

#[doc(hidden)]
pub use init::main;

/// The init, as a static ELF file. Run under the name `poweroff`, `halt` or `reboot`, it does that.
#[cfg(not(freestanding))]
pub static PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
