//! Why a kernel or firmware could not be loaded.
#![allow(missing_docs, reason = "the messages say it")]

use std::io;
use std::ops::Range;

use vm_memory::GuestMemoryError;
use vmm_host::{Failure, FileError, HostError};
use vmm_init::settings;

/// Why a kernel or firmware could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(
        "the kernel command line has {length} bytes with our additions, and this kernel's limit \
         is {limit}; shorten it by {}",
        length - limit
    )]
    CmdlineTooLong { length: usize, limit: usize },
    #[error("the kernel command line has a NUL byte; remove it")]
    CmdlineHasNul,
    #[error("cannot write boot data at {address:#x}: {source}")]
    BootData {
        address: u64,
        source: GuestMemoryError,
    },
    #[error(
        "the shares' mount points and the modules' names exceed the built-in init's {} KiB; \
         shorten the paths",
        settings::MAX_SIZE >> 10
    )]
    SettingsTooLong,
    #[error(
        "this host has neither busybox nor /bin/sh for the guest; install busybox, or give --initrd"
    )]
    NoShell,
    #[error(
        "cannot list the shell's libraries with ldd; install a static busybox, or give --initrd"
    )]
    NoShellLibraries,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::File(error) => Self::File(error),
            Error::Host(error) => Self::Host(error),
            Error::CmdlineTooLong { .. }
            | Error::CmdlineHasNul
            | Error::BootData { .. }
            | Error::SettingsTooLong => Self::request(error),
            Error::NoShell | Error::NoShellLibraries => Self::unavailable(error),
        }
    }
}

/// What is wrong with a file that is to go into the guest.
#[derive(Debug, thiserror::Error)]
pub enum ImageProblem {
    #[error("it is not a kernel; give a bzImage (vmlinuz), an ELF vmlinux or a Multiboot image")]
    NoKernel,
    #[error("it is a compressed file, not a kernel; if it holds one, unpack it first")]
    Compressed,
    #[error("it is truncated, or no x86 kernel; give a whole vmlinux or bzImage")]
    NoX86Elf,
    #[error("it is an ordinary program, not a kernel; give a bzImage (vmlinuz) or a vmlinux")]
    OrdinaryProgram,
    #[error("it is a 32-bit ELF file without a Multiboot header; give it one, or use a bzImage")]
    Elf32,
    #[error("its entry point {0:#x} is not a physical address inside it")]
    EntryOutside(u64),
    #[error("its boot protocol is older than 2.10; use Linux 2.6.31 or later")]
    OldProtocol,
    #[error("it is corrupt ({0}); get a whole copy")]
    Corrupt(#[source] Corruption),
    #[error("it asks for the addresses {0:#x?}; link it between 1 MiB and 3 GiB")]
    Misplaced(Range<u64>),
    #[error(
        "loading it takes {needed_mib} MiB and the guest has {given_mib} MiB; give more memory"
    )]
    TooLittleMemory { needed_mib: u64, given_mib: u64 },
    #[error("an initrd must fit below {ceiling_mib} MiB; use a disk instead")]
    InitrdTooLarge { ceiling_mib: u64 },
    #[error("the addresses in its Multiboot header contradict each other")]
    MultibootAddresses,
    #[error("its Multiboot flags {0:#x} ask for what version 0.6.96 lacks")]
    MultibootFlags(u32),
    #[error("a Multiboot kernel can have only {0} modules")]
    TooManyModules(usize),
    #[error("it has {size} bytes; give a ROM image of {least} bytes to {most_mib} MiB")]
    RomSize {
        size: u64,
        least: u64,
        most_mib: u64,
    },
    #[error("there are no modules there; name the lib/modules/{release} of this kernel")]
    NoModules { release: String },
    #[error("ldd cannot list its libraries")]
    UnknownLibraries,
}

/// What is wrong with the payload of a bzImage.
#[derive(Debug, thiserror::Error)]
pub enum Corruption {
    #[error(transparent)]
    Placement(GuestMemoryError),
    #[error("its payload is larger than its header says")]
    PayloadTooLarge,
    #[error(transparent)]
    Unpacking(io::Error),
    #[error("its payload is no ELF file")]
    PayloadNoElf,
    #[error("its payload is cut short")]
    PayloadCutShort,
    #[error("its segments do not match its header")]
    Segments,
    #[error("bad relocations")]
    Relocations,
}
