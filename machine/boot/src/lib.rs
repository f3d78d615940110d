//! Puts a kernel or firmware into guest memory.
//!
//! [`Kernel::open`] opens what a [`KernelSpec`] names, and [`Kernel::load`] picks the loader by the
//! file's contents. A Linux without an initrd gets the built-in initramfs, for which the loader
//! looks up the kernel's modules and a shell on the host.

mod bzimage;
mod cmdline;
mod compression;
mod elf;
mod error;
mod firmware;
mod initramfs;
mod kaslr;
mod kernel;
mod linux;
mod multiboot;
mod spec;
mod target;

pub use cmdline::ResetRules;
pub use error::{Corruption, Error, ImageProblem};
pub use firmware::Firmware;
pub use initramfs::{busybox, libraries_of};
pub use kernel::Kernel;
pub use spec::{BootStyle, InitProgram, KernelSpec, ShellSettings};
pub use target::{Loaded, Target};
