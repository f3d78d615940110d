//! Puts a kernel or firmware into guest memory.

mod bzimage;
mod cmdline;
pub mod compression;
pub mod elf;
pub mod firmware;
mod kaslr;
mod linux;
mod multiboot;

use std::ops::Range;

pub use cmdline::{Cmdline, ResetRules};
use vm_memory::{Bytes, GuestAddress};
use vmm_memory::Memory;
use vmm_x86::boot::Entry;
use vmm_x86::layout::{self, MIB};

use crate::Error;
use crate::config::KernelConfig;
use crate::initramfs::Needs;
use crate::input::Input;

/// How much of a kernel's start tells its format. Multiboot's header may lie anywhere in it.
const HEAD_SIZE: u64 = 8192;

/// The machine that a kernel is loaded into. No vCPU or device runs yet.
pub struct Target<'a> {
    pub memory: &'a Memory,
    pub ram_size: u64,
    /// What the machine's devices ask of the kernel and of the built-in init.
    pub needs: &'a Needs,
}

/// A kernel in memory.
pub struct Loaded {
    pub entry: Entry,
    pub reset_rules: ResetRules,
    /// Whether the kernel was given the built-in initramfs.
    pub builtin_init: bool,
}

/// Loads a kernel, whose format its contents tell.
pub fn load_kernel(config: &KernelConfig, target: &Target) -> Result<Loaded, Error> {
    let kernel = Input::open("kernel", &config.path)?;
    let initrds = config
        .initrds
        .iter()
        .map(|path| Input::open("initrd", path))
        .collect::<Result<Vec<_>, _>>()?;
    let head = kernel.read(0, kernel.size.min(HEAD_SIZE))?;
    let loaded = if let Some(header) = bzimage::header(&head) {
        linux::load_bzimage(&kernel, header, &initrds, config, target)?
    } else if let Some(header) = multiboot::Header::find(&head) {
        multiboot::load(&kernel, &header, &initrds, &config.cmdline, target)?
    } else if head.starts_with(elf::MAGIC) {
        linux::load_elf(&kernel, &initrds, config, target)?
    } else if compression::Format::of(&head).is_some() {
        return Err(
            kernel.error("it is a compressed file, not a kernel; if it holds one, unpack it first")
        );
    } else {
        return Err(kernel.error(
            "it is not a kernel; give a bzImage (vmlinuz), an ELF vmlinux or a Multiboot image",
        ));
    };
    for (address, bytes) in loaded.entry.tables() {
        target.write(address, &bytes)?;
    }
    Ok(loaded)
}

impl Target<'_> {
    /// The RAM that kernels and initrds go in.
    fn room(&self) -> Range<u64> {
        MIB..self.ram_size.min(layout::MMIO_HOLE.start)
    }

    /// Checks that `input` can have the addresses in `range`.
    fn require(&self, input: &Input, range: Range<u64>) -> Result<(), Error> {
        if range.start < MIB || range.end > layout::MMIO_HOLE.start || range.start > range.end {
            Err(input.error(format!(
                "it asks for the addresses {range:#x?}; link it between 1 MiB and 3 GiB"
            )))
        } else if range.end > self.room().end {
            let (needed, given) = (range.end.div_ceil(MIB), self.ram_size / MIB);
            Err(input.error(format!(
                "loading it takes {needed} MiB and the guest has {given} MiB; give more memory"
            )))
        } else {
            Ok(())
        }
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Error> {
        let written = self.memory.mmap().write_slice(bytes, GuestAddress(address));
        written.map_err(|error| {
            Error::Config(format!("cannot write boot data at {address:#x}: {error}"))
        })
    }
}

/// An address or a size within [`Target::room`], for a boot protocol's 32-bit fields.
fn low(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}
