//! The root of the init as a program. Only the build script compiles this.
#![no_std]
#![no_main]

vmm_init::entry_point!(vmm_init::main);
