//! The first process of a sandbox, which runs the one command that the host sends.
//!
//! To the host, this crate gives the [`PROGRAM`] and its protocol, [`wire`]. With `--cfg
//! freestanding` it is that program.
#![no_std]
#![cfg_attr(freestanding, no_main)]

mod command;
mod container;
mod etc;
mod relay;
mod root;
mod serve;
mod shares;
mod supervise;
mod sys;
mod terminal;
mod user;
pub mod wire;

pub use serve::main;

#[cfg(freestanding)]
vmm_init::entry_point!(main);

/// The agent, as a static ELF file.
#[cfg(not(freestanding))]
pub static PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));
