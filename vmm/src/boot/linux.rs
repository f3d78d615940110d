//! Linux's own boot protocol and PVH: the initrd, the command line and the structure that points to them.

use std::ops::Range;

use linux_loader::loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use linux_loader::loader::elf::start_info::{
    hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info,
};
use linux_loader::loader::{KernelLoader, PvhBootCapability};
use vm_memory::ByteValued;
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::layout::{self, MIB};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::gpr;

use super::bzimage::{self, BzImage};
use super::elf::Elf;
use super::{Cmdline, Loaded, Target, kaslr, low};
use crate::config::{BootStyle, KernelConfig};
use crate::input::Input;
use crate::{Error, initramfs};

/// A console from the first instruction on, and a reset after a panic that can be told from a reboot.
const DEFAULT_CMDLINE: &str = "console=ttyS0 earlycon=uart8250,io,0x3f8 panic=-1 reboot=panic_warm";
/// What an ELF file cannot tell us, as every x86-64 Linux has it.
const ELF_CMDLINE_LIMIT: u32 = 2047;
const ELF_INITRD_LIMIT: u32 = 0x7fff_ffff;
const UNREGISTERED_LOADER: u8 = 0xff;
const PVH_MAGIC: u32 = 0x336e_c578;
/// The longest release name, with the character after it.
pub(super) const MAX_RELEASE: u64 = 65;

/// What the kernel is handed, once it is in memory.
struct Arguments {
    cmdline: Cmdline,
    /// Empty if there is none.
    initrd: Range<u64>,
    builtin_init: bool,
}

impl Arguments {
    /// Places the command line, and the initrd as high as the kernel lets it go.
    ///
    /// `release` is `None` for a kernel that is not Linux, and otherwise finds its release name.
    fn place(
        kernel: &Input,
        (header, kernel_end): (&setup_header, u64),
        release: Option<&dyn Fn() -> Option<String>>,
        initrds: &[Input],
        config: &KernelConfig,
        target: &Target,
    ) -> Result<Self, Error> {
        let mut cmdline = Cmdline::new(&config.cmdline);
        match config.style {
            BootStyle::Firecracker => cmdline.append(&target.needs.parameters),
            _ => cmdline.prepend(&target.needs.parameters),
        }
        let archive = match release.filter(|_| initrds.is_empty()) {
            Some(release) => initramfs::build(config, release, &cmdline, target.needs)?,
            None => None,
        };
        if config.style != BootStyle::Firecracker {
            cmdline.prepend(DEFAULT_CMDLINE);
        }
        match (&archive, config.style) {
            (None, _) => {}
            (Some(_), BootStyle::Native | BootStyle::Agent { .. }) => {
                cmdline.prepend("quiet loglevel=3")
            }
            (Some(_), BootStyle::Firecracker) => cmdline.remove("nomodule"),
        }
        let limit =
            u64::from(header.cmdline_size).min(layout::CMDLINE.end - layout::CMDLINE.start - 1);
        target.write(
            layout::CMDLINE.start,
            &cmdline.to_bytes(vmm_memory::to_usize(limit))?,
        )?;

        // The archives of one initrd start at multiples of four.
        let size = initrds.iter().fold(0u64, |size, initrd| {
            size.next_multiple_of(4).saturating_add(initrd.size)
        });
        let size = archive
            .as_ref()
            .map_or(size, |archive| archive.len() as u64);
        let ceiling = (u64::from(header.initrd_addr_max) + 1).min(layout::MMIO_HOLE.start);
        let needed = kernel_end.next_multiple_of(PAGE_SIZE).saturating_add(size);
        let blamed = initrds.last().unwrap_or(kernel);
        if size != 0 && needed > ceiling {
            return Err(blamed.error(format!(
                "an initrd must fit below {} MiB; use a disk instead",
                ceiling / MIB
            )));
        }
        target.require(blamed, MIB..needed)?;
        let start = if size == 0 {
            0
        } else {
            (target.room().end.min(ceiling) - size) & !PAGE_OFFSET
        };
        if let Some(archive) = &archive {
            target.write(start, archive)?;
        }
        initrds.iter().try_fold(start, |address, initrd| {
            initrd
                .load(0, initrd.size, target.memory, address)
                .map(|()| (address + initrd.size).next_multiple_of(4))
        })?;
        Ok(Self {
            cmdline,
            initrd: start..start + size,
            builtin_init: archive.is_some(),
        })
    }

    fn loaded(self, mode: EntryMode, address: u64, register: usize) -> Loaded {
        let entry = Entry {
            mode,
            address,
            arguments: vec![(register, layout::BOOT_INFO.start)],
        };
        Loaded {
            entry,
            reset_rules: self.cmdline.reset_rules(),
            builtin_init: self.builtin_init,
        }
    }

    fn enter_linux(
        self,
        hdr: setup_header,
        (mode, address): (EntryMode, u64),
        target: &Target,
    ) -> Result<Loaded, Error> {
        let mut params = boot_params {
            hdr,
            acpi_rsdp_addr: layout::ACPI_TABLES.start,
            ..Default::default()
        };
        params.hdr.type_of_loader = UNREGISTERED_LOADER;
        params.hdr.cmd_line_ptr = low(layout::CMDLINE.start);
        params.hdr.ramdisk_image = low(self.initrd.start);
        params.hdr.ramdisk_size = low(self.initrd.end - self.initrd.start);
        for (range, kind) in layout::memory_map(target.ram_size) {
            let entry = boot_e820_entry {
                addr: range.start,
                size: range.end - range.start,
                r#type: kind as u32,
            };
            params.e820_table[usize::from(params.e820_entries)] = entry;
            params.e820_entries += 1;
        }
        target.write(layout::BOOT_INFO.start, params.as_slice())?;
        Ok(self.loaded(mode, address, gpr::RSI))
    }

    fn enter_pvh(self, address: u64, target: &Target) -> Result<Loaded, Error> {
        let map = layout::memory_map(target.ram_size);
        let modlist_paddr = layout::BOOT_INFO.start + size_of::<hvm_start_info>() as u64;
        let info = hvm_start_info {
            magic: PVH_MAGIC,
            version: 1,
            nr_modules: (!self.initrd.is_empty()).into(),
            modlist_paddr,
            cmdline_paddr: layout::CMDLINE.start,
            rsdp_paddr: layout::ACPI_TABLES.start,
            memmap_paddr: modlist_paddr + size_of::<hvm_modlist_entry>() as u64,
            memmap_entries: low(map.len() as u64),
            ..Default::default()
        };
        let module = hvm_modlist_entry {
            paddr: self.initrd.start,
            size: self.initrd.end - self.initrd.start,
            ..Default::default()
        };
        let mut bytes = [info.as_slice(), module.as_slice()].concat();
        for (range, kind) in map {
            let entry = hvm_memmap_table_entry {
                addr: range.start,
                size: range.end - range.start,
                type_: kind as u32,
                reserved: 0,
            };
            bytes.extend(entry.as_slice());
        }
        target.write(layout::BOOT_INFO.start, &bytes)?;
        Ok(self.loaded(EntryMode::Protected, address, gpr::RBX))
    }
}

pub fn load_bzimage(
    kernel: &Input,
    header: setup_header,
    initrds: &[Input],
    config: &KernelConfig,
    target: &Target,
) -> Result<Loaded, Error> {
    let mut image = BzImage::new(kernel, header)?;
    let extent = image.extent();
    target.require(kernel, extent.clone())?;
    let arguments = Arguments::place(
        kernel,
        (&header, extent.end),
        Some(&|| image.release()),
        initrds,
        config,
        target,
    )?;
    let limit = if arguments.initrd.is_empty() {
        target.room().end
    } else {
        arguments.initrd.start
    };
    let entry = image.load(target, &arguments.cmdline, limit)?;
    arguments.enter_linux(image.header, entry, target)
}

/// Loads a vmlinux, or any ELF kernel that starts as one does.
pub fn load_elf(
    kernel: &Input,
    initrds: &[Input],
    config: &KernelConfig,
    target: &Target,
) -> Result<Loaded, Error> {
    let elf = Elf::of_kernel(kernel)?;
    if !elf.is_64_bit() {
        return Err(kernel.error(
            "it is a 32-bit ELF file without a Multiboot header; give it one, or use a bzImage",
        ));
    }
    target.require(kernel, elf.extent())?;
    let loaded =
        linux_loader::loader::Elf::load(target.memory.mmap(), None, &mut &kernel.file, None);
    let loaded = loaded.map_err(|error| kernel.error(error))?;

    let header = setup_header {
        boot_flag: 0xaa55,
        header: bzimage::HEADER_MAGIC,
        cmdline_size: ELF_CMDLINE_LIMIT,
        initrd_addr_max: ELF_INITRD_LIMIT,
        kernel_alignment: low(kaslr::MIN_ALIGNMENT),
        ..Default::default()
    };
    let is_linux = elf
        .loads()
        .any(|segment| segment.p_vaddr == segment.p_paddr.wrapping_add(kaslr::TEXT_MAPPING));
    let release = || elf_release(kernel, &elf);
    let arguments = Arguments::place(
        kernel,
        (&header, elf.extent().end),
        is_linux.then_some(&release),
        initrds,
        config,
        target,
    )?;
    match loaded.pvh_boot_cap {
        PvhBootCapability::PvhEntryPresent(address) => arguments.enter_pvh(address.0, target),
        _ if elf.extent().contains(&elf.entry()) => {
            arguments.enter_linux(header, (EntryMode::Long, elf.entry()), target)
        }
        _ => Err(kernel.error(format!(
            "its entry point {:#x} is not a physical address inside it",
            elf.entry()
        ))),
    }
}

/// Finds the release name in the kernel's banner.
fn elf_release(kernel: &Input, elf: &Elf) -> Option<String> {
    const BANNER: &[u8] = b"Linux version ";
    elf.loads().find_map(|segment| {
        let bytes = kernel.read(segment.p_offset, segment.p_filesz).ok()?;
        let mut names =
            memchr::memmem::find_iter(&bytes, BANNER).map(|at| &bytes[at + BANNER.len()..]);
        first_word(names.find(|name| name.first().is_some_and(u8::is_ascii_digit))?)
    })
}

pub(super) fn first_word(text: &[u8]) -> Option<String> {
    let word = text.split(|byte| !byte.is_ascii_graphic()).next()?;
    Some(String::from_utf8_lossy(word).into_owned()).filter(|word| !word.is_empty())
}
