//! Linux's own boot protocol and PVH: the initrd, the command line and the structure that points
//! to them.

use std::ops::Range;

use linux_loader::loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use linux_loader::loader::elf::start_info::{
    hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info,
};
use linux_loader::loader::{KernelLoader, PvhBootCapability};
use vm_memory::ByteValued;
use vmm_host::Input;
use vmm_memory::to_usize;
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::layout::{self, MIB};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::gpr;

use crate::bzimage::{self, BzImage, EntryPoint};
use crate::cmdline::{Cmdline, device_parameters};
use crate::elf::Elf;
use crate::error::{Error, ImageProblem};
use crate::spec::{BootStyle, KernelSpec};
use crate::target::{Loaded, Target, copy, low};
use crate::{initramfs, kaslr};

/// A console from the first instruction on, and a reset after a panic that can be told from a
/// reboot.
const DEFAULT_CMDLINE: &str = "console=ttyS0 earlycon=uart8250,io,0x3f8 panic=-1 reboot=panic_warm";
/// With the built-in init, the console is for its program.
const QUIET: &str = "quiet loglevel=3";
/// What an ELF file cannot tell us, as every x86-64 Linux has it.
const ELF_CMDLINE_LIMIT: u32 = 2047;
const ELF_INITRD_LIMIT: u32 = 0x7fff_ffff;
const BOOT_FLAG: u16 = 0xaa55;
const UNREGISTERED_LOADER: u8 = 0xff;
const PVH_MAGIC: u32 = 0x336e_c578;
/// The archives of one initrd start at multiples of this.
const ARCHIVE_ALIGNMENT: u64 = 4;

/// A kernel that starts as Linux does, and all that loading it needs.
pub struct Linux<'a> {
    pub kernel: &'a Input,
    pub initrds: &'a [Input],
    pub spec: &'a KernelSpec,
    pub target: &'a Target<'a>,
}

/// What the kernel is handed, once it is in memory.
struct Arguments {
    cmdline: Cmdline,
    /// Empty if there is none.
    initrd: Range<u64>,
    has_builtin_init: bool,
}

impl Linux<'_> {
    pub fn load_bzimage(&self, header: setup_header) -> Result<Loaded, Error> {
        let mut image = BzImage::new(self.kernel, header)?;
        let extent = image.extent();
        self.target.require(self.kernel, extent.clone())?;

        let archive = self.builtin_initramfs(&|| image.release())?;
        let arguments = self.place_arguments(&header, extent.end, archive)?;
        let limit = if arguments.initrd.is_empty() {
            self.target.room().end
        } else {
            arguments.initrd.start
        };
        let entry = image.load(self.target, &arguments.cmdline, limit)?;
        self.enter_by_boot_params(arguments, image.header, entry)
    }

    /// Loads a vmlinux, or any ELF kernel that starts as one does.
    pub fn load_elf(&self) -> Result<Loaded, Error> {
        let kernel = self.kernel;
        let elf = Elf::of_kernel(kernel)?;
        if !elf.is_64_bit() {
            return Err(kernel.error(ImageProblem::Elf32).into());
        }
        self.target.require(kernel, elf.extent())?;
        let memory = self.target.memory.mmap();
        let loaded = linux_loader::loader::Elf::load(memory, None, &mut kernel.file(), None)
            .map_err(|error| kernel.error(error))?;

        let is_linux = elf
            .loads()
            .any(|segment| segment.p_vaddr == segment.p_paddr.wrapping_add(kaslr::TEXT_MAPPING));
        let archive = if is_linux {
            self.builtin_initramfs(&|| elf_release(kernel, &elf))?
        } else {
            None
        };
        let header = setup_header {
            boot_flag: BOOT_FLAG,
            header: bzimage::HEADER_MAGIC,
            cmdline_size: ELF_CMDLINE_LIMIT,
            initrd_addr_max: ELF_INITRD_LIMIT,
            kernel_alignment: low(kaslr::MIN_ALIGNMENT),
            ..Default::default()
        };
        let arguments = self.place_arguments(&header, elf.extent().end, archive)?;

        if let PvhBootCapability::PvhEntryPresent(address) = loaded.pvh_boot_cap {
            return self.enter_by_pvh(arguments, address.0);
        }
        if !elf.extent().contains(&elf.entry()) {
            return Err(kernel.error(ImageProblem::EntryOutside(elf.entry())).into());
        }
        let entry = EntryPoint {
            mode: EntryMode::Long,
            address: elf.entry(),
        };
        self.enter_by_boot_params(arguments, header, entry)
    }

    /// The user's command line, with the devices' parameters.
    fn cmdline_with_devices(&self) -> Cmdline {
        let mut cmdline = Cmdline::new(&self.spec.cmdline);
        let parameters = device_parameters(self.target.needs);
        match self.spec.style {
            BootStyle::Verbatim => cmdline.append(&parameters),
            BootStyle::WithDefaults | BootStyle::Program(_) => cmdline.prepend(&parameters),
        }
        cmdline
    }

    /// The built-in initramfs, if the kernel is to get it. `release` finds the kernel's release.
    fn builtin_initramfs(
        &self,
        release: &dyn Fn() -> Option<String>,
    ) -> Result<Option<Vec<u8>>, Error> {
        if !self.initrds.is_empty() {
            return Ok(None);
        }
        let cmdline = self.cmdline_with_devices();
        initramfs::build(self.spec, release, &cmdline, self.target.needs)
    }

    /// Writes the command line and the initrd, which is `archive` if there is one.
    fn place_arguments(
        &self,
        header: &setup_header,
        kernel_end: u64,
        archive: Option<Vec<u8>>,
    ) -> Result<Arguments, Error> {
        let has_builtin_init = archive.is_some();
        let mut cmdline = self.cmdline_with_devices();
        if self.spec.style == BootStyle::Verbatim {
            if has_builtin_init {
                // The initramfs has come for the sake of its modules.
                cmdline.remove("nomodule");
            }
        } else {
            cmdline.prepend(DEFAULT_CMDLINE);
            if has_builtin_init {
                cmdline.prepend(QUIET);
            }
        }
        let room = layout::CMDLINE.end - layout::CMDLINE.start - 1;
        let limit = u64::from(header.cmdline_size).min(room);
        let bytes = cmdline.to_bytes(to_usize(limit))?;
        self.target.write(layout::CMDLINE.start, &bytes)?;

        let initrd = match archive {
            Some(archive) => {
                let place = self.initrd_place(header, kernel_end, archive.len() as u64)?;
                self.target.write(place.start, &archive)?;
                place
            }
            None => self.join_initrds(header, kernel_end)?,
        };
        Ok(Arguments {
            cmdline,
            initrd,
            has_builtin_init,
        })
    }

    /// Loads the user's initrds as one.
    fn join_initrds(&self, header: &setup_header, kernel_end: u64) -> Result<Range<u64>, Error> {
        let mut size = 0u64;
        for initrd in self.initrds {
            size = size
                .next_multiple_of(ARCHIVE_ALIGNMENT)
                .saturating_add(initrd.size());
        }
        let place = self.initrd_place(header, kernel_end, size)?;
        let mut address = place.start;
        for initrd in self.initrds {
            copy(initrd, 0, initrd.size(), self.target.memory, address)?;
            address = (address + initrd.size()).next_multiple_of(ARCHIVE_ALIGNMENT);
        }
        Ok(place)
    }

    /// The addresses for an initrd of this size: as high as the kernel lets it go.
    fn initrd_place(
        &self,
        header: &setup_header,
        kernel_end: u64,
        size: u64,
    ) -> Result<Range<u64>, Error> {
        let ceiling = (u64::from(header.initrd_addr_max) + 1).min(layout::MMIO_HOLE.start);
        let needed = kernel_end.next_multiple_of(PAGE_SIZE).saturating_add(size);
        let blamed = self.initrds.last().unwrap_or(self.kernel);
        if size != 0 && needed > ceiling {
            let ceiling_mib = ceiling / MIB;
            let problem = ImageProblem::InitrdTooLarge { ceiling_mib };
            return Err(blamed.error(problem).into());
        }
        self.target.require(blamed, MIB..needed)?;
        if size == 0 {
            return Ok(0..0);
        }
        let top = self.target.room().end.min(ceiling);
        let start = (top - size) & !PAGE_OFFSET;
        Ok(start..start + size)
    }

    fn enter_by_boot_params(
        &self,
        arguments: Arguments,
        header: setup_header,
        entry: EntryPoint,
    ) -> Result<Loaded, Error> {
        let mut params = boot_params {
            hdr: header,
            acpi_rsdp_addr: layout::ACPI_TABLES.start,
            ..Default::default()
        };
        params.hdr.type_of_loader = UNREGISTERED_LOADER;
        params.hdr.cmd_line_ptr = low(layout::CMDLINE.start);
        params.hdr.ramdisk_image = low(arguments.initrd.start);
        params.hdr.ramdisk_size = low(arguments.initrd.end - arguments.initrd.start);
        for (range, kind) in layout::memory_map(self.target.ram_size) {
            params.e820_table[usize::from(params.e820_entries)] = boot_e820_entry {
                addr: range.start,
                size: range.end - range.start,
                r#type: kind as u32,
            };
            params.e820_entries += 1;
        }
        self.target
            .write(layout::BOOT_INFO.start, params.as_slice())?;
        Ok(arguments.loaded(entry, gpr::RSI))
    }

    fn enter_by_pvh(&self, arguments: Arguments, address: u64) -> Result<Loaded, Error> {
        let map = layout::memory_map(self.target.ram_size);
        let modlist_paddr = layout::BOOT_INFO.start + size_of::<hvm_start_info>() as u64;
        let info = hvm_start_info {
            magic: PVH_MAGIC,
            version: 1,
            nr_modules: (!arguments.initrd.is_empty()).into(),
            modlist_paddr,
            cmdline_paddr: layout::CMDLINE.start,
            rsdp_paddr: layout::ACPI_TABLES.start,
            memmap_paddr: modlist_paddr + size_of::<hvm_modlist_entry>() as u64,
            memmap_entries: low(map.len() as u64),
            ..Default::default()
        };
        let module = hvm_modlist_entry {
            paddr: arguments.initrd.start,
            size: arguments.initrd.end - arguments.initrd.start,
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
        self.target.write(layout::BOOT_INFO.start, &bytes)?;
        let entry = EntryPoint {
            mode: EntryMode::Protected,
            address,
        };
        Ok(arguments.loaded(entry, gpr::RBX))
    }
}

impl Arguments {
    /// The kernel finds the address of the boot information in `register`.
    fn loaded(self, entry: EntryPoint, register: usize) -> Loaded {
        Loaded {
            entry: Entry {
                mode: entry.mode,
                address: entry.address,
                arguments: vec![(register, layout::BOOT_INFO.start)],
            },
            reset_rules: self.cmdline.reset_rules(),
            has_builtin_init: self.has_builtin_init,
        }
    }
}

/// Finds the release name in the kernel's banner.
pub fn elf_release(kernel: &Input, elf: &Elf) -> Option<String> {
    const BANNER: &[u8] = b"Linux version ";
    elf.loads().find_map(|segment| {
        let bytes = kernel.read(segment.p_offset, segment.p_filesz).ok()?;
        let after_banner = memchr::memmem::find_iter(&bytes, BANNER)
            .map(|at| &bytes[at + BANNER.len()..])
            .find(|text| text.first().is_some_and(u8::is_ascii_digit))?;
        bzimage::release_name(after_banner)
    })
}
