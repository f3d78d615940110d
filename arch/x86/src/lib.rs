//! Definitions of the x86-64 architecture and of the PC platform, shared by both engines.
//!
//! "SDM" in comments is the Intel 64 and IA-32 Architectures Software Developer's Manual.

pub mod acpi;
pub mod boot;
pub mod cpuid;
pub mod exception;
pub mod fpu;
pub mod layout;
pub mod mp_table;
pub mod msr;
pub mod paging;
pub mod registers;
pub mod segment;
pub mod state;
pub mod tss;
pub mod xsave;
