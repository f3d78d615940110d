//! The Multiboot specification, version 0.6.96. Section numbers and field names are its own.

use std::ops::Range;

use vmm_host::{FileError, Input};
use vmm_memory::to_usize;
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::layout::{self, KIB, MIB};
use vmm_x86::paging::PAGE_SIZE;
use vmm_x86::registers::gpr;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::cmdline::{self, ResetRules};
use crate::elf::Elf;
use crate::error::{Error, ImageProblem};
use crate::target::{Loaded, Target, copy, low};

const HEADER_MAGIC: u32 = 0x1bad_b002;
const HEADER_ALIGNMENT: usize = 4;
/// The magic number, the flags and the checksum.
const REQUIRED_HEADER_SIZE: usize = 12;
const LOADER_MAGIC: u64 = 0x2bad_b002;
/// The header's flags that a loader must understand, less those for aligned modules, a memory map
/// and a video mode. A kernel that asks for a video mode is told that there is none.
const UNKNOWN_REQUIREMENTS: u32 = 0xfff8;
const HAS_ADDRESSES: u32 = 1 << 16;
const MAX_MODULES: usize = 256;

/// The bits of [`Information::flags`] that say which fields are valid.
mod provides {
    pub const MEMORY_SIZES: u32 = 1 << 0;
    pub const CMDLINE: u32 = 1 << 2;
    pub const MODULES: u32 = 1 << 3;
    pub const MEMORY_MAP: u32 = 1 << 6;
    pub const LOADER_NAME: u32 = 1 << 9;
}

/// The header in the kernel's file (3.1.1).
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct HeaderFields {
    magic: u32,
    flags: u32,
    checksum: u32,
    header_addr: u32,
    load_addr: u32,
    load_end_addr: u32,
    bss_end_addr: u32,
    entry_addr: u32,
}

/// The boot information (3.3).
#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
struct Information {
    flags: u32,
    mem_lower: u32,
    mem_upper: u32,
    boot_device: u32,
    cmdline: u32,
    mods_count: u32,
    mods_addr: u32,
    syms: [u32; 4],
    mmap_length: u32,
    mmap_addr: u32,
    drives_length: u32,
    drives_addr: u32,
    config_table: u32,
    boot_loader_name: u32,
    /// The fields for APM and video.
    rest: [u32; 15],
}

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Module {
    mod_start: u32,
    mod_end: u32,
    string: u32,
    reserved: u32,
}

#[derive(Immutable, IntoBytes)]
#[repr(C, packed)]
struct MemoryMapEntry {
    /// The size of the fields after this one.
    size: u32,
    base_addr: u64,
    length: u64,
    kind: u32,
}

pub struct Header {
    /// Its offset in the file.
    offset: u64,
    fields: HeaderFields,
}

/// A kernel in memory.
struct Placed {
    entry: u64,
    extent: Range<u64>,
}

impl Header {
    pub fn find(head: &[u8]) -> Option<Self> {
        let last_offset = head.len().checked_sub(REQUIRED_HEADER_SIZE)?;
        (0..=last_offset)
            .step_by(HEADER_ALIGNMENT)
            .find_map(|offset| Self::at(head, offset))
    }

    /// The header at `offset`, if there is one. Fields beyond the end of `head` read as zero.
    fn at(head: &[u8], offset: usize) -> Option<Self> {
        let (words, _) = head[offset..].as_chunks::<HEADER_ALIGNMENT>();
        let present = words.as_flattened();
        let length = present.len().min(size_of::<HeaderFields>());
        let mut fields = HeaderFields::new_zeroed();
        fields.as_mut_bytes()[..length].copy_from_slice(&present[..length]);

        let sum = fields
            .magic
            .wrapping_add(fields.flags)
            .wrapping_add(fields.checksum);
        let offset = offset as u64;
        (fields.magic == HEADER_MAGIC && sum == 0).then_some(Self { offset, fields })
    }

    /// Loads an image by the address fields (3.1.3).
    fn load_flat(&self, kernel: &Input, target: &Target) -> Result<Placed, FileError> {
        let fields = &self.fields;
        let inconsistent = || kernel.error(ImageProblem::MultibootAddresses);
        let before_header = fields
            .header_addr
            .checked_sub(fields.load_addr)
            .ok_or_else(inconsistent)?;
        let offset = self
            .offset
            .checked_sub(before_header.into())
            .ok_or_else(inconsistent)?;

        let start = u64::from(fields.load_addr);
        let length = match u64::from(fields.load_end_addr) {
            0 => kernel.size() - offset,
            end => end.checked_sub(start).ok_or_else(inconsistent)?,
        };
        let end = u64::from(fields.bss_end_addr).max(start + length);
        require(kernel, start..end, target)?;
        copy(kernel, offset, length, target.memory, start)?;
        Ok(Placed {
            entry: fields.entry_addr.into(),
            extent: start..end,
        })
    }
}

/// A Multiboot kernel may also lie in conventional memory, above the first page.
fn require(kernel: &Input, extent: Range<u64>, target: &Target) -> Result<(), FileError> {
    if extent.start >= PAGE_SIZE && extent.end <= layout::LEGACY_HOLE.start {
        return Ok(());
    }
    target.require(kernel, extent)
}

fn load_elf(kernel: &Input, target: &Target) -> Result<Placed, FileError> {
    let elf = Elf::of_kernel(kernel)?;
    require(kernel, elf.extent(), target)?;
    let mut entry = elf.entry();
    for segment in elf.loads() {
        let size = segment.p_filesz;
        copy(
            kernel,
            segment.p_offset,
            size,
            target.memory,
            segment.p_paddr,
        )?;
        // Paging is off, so the entry of a kernel that is linked high means its physical place.
        if let Some(offset) = elf.entry().checked_sub(segment.p_vaddr)
            && offset < size
        {
            entry = segment.p_paddr + offset;
        }
    }
    Ok(Placed {
        entry,
        extent: elf.extent(),
    })
}

/// The room for the strings that the boot information points to.
struct Strings<'a> {
    target: &'a Target<'a>,
    free: Range<u64>,
}

impl Strings<'_> {
    /// Writes a string, and returns its address.
    fn add(&mut self, text: &str) -> Result<u32, Error> {
        let address = self.free.start;
        let limit = self.free.end.saturating_sub(address + 1);
        let bytes = cmdline::terminated(text, to_usize(limit))?;
        self.target.write(address, &bytes)?;
        self.free.start += bytes.len() as u64;
        Ok(low(address))
    }
}

/// Loads the modules at page boundaries, from `address` on.
fn load_modules(
    files: &[Input],
    mut address: u64,
    strings: &mut Strings,
    target: &Target,
) -> Result<Vec<Module>, Error> {
    let mut modules = Vec::new();
    for file in files {
        let start = address.next_multiple_of(PAGE_SIZE);
        let end = start.saturating_add(file.size());
        target.require(file, start..end)?;
        copy(file, 0, file.size(), target.memory, start)?;
        modules.push(Module {
            mod_start: low(start),
            mod_end: low(end),
            string: strings.add(&file.path().to_string_lossy())?,
            reserved: 0,
        });
        address = end;
    }
    Ok(modules)
}

fn memory_map(ram_size: u64) -> Vec<MemoryMapEntry> {
    let size = low((size_of::<MemoryMapEntry>() - size_of::<u32>()) as u64);
    layout::memory_map(ram_size)
        .into_iter()
        .map(|(range, kind)| MemoryMapEntry {
            size,
            base_addr: range.start,
            length: range.end - range.start,
            kind: kind as u32,
        })
        .collect()
}

/// Kernels take the first word of their command line for their own name.
fn cmdline_of(kernel: &Input, arguments: &str) -> String {
    let name = kernel.path().file_name().unwrap_or_default();
    let name = name.to_string_lossy().replace(' ', "_");
    format!("{name} {arguments}").trim_end().into()
}

pub fn load(
    kernel: &Input,
    header: &Header,
    modules: &[Input],
    arguments: &str,
    target: &Target,
) -> Result<Loaded, Error> {
    let flags = header.fields.flags;
    if flags & UNKNOWN_REQUIREMENTS != 0 {
        return Err(kernel.error(ImageProblem::MultibootFlags(flags)).into());
    }
    if let Some(excess) = modules.get(MAX_MODULES) {
        let problem = ImageProblem::TooManyModules(MAX_MODULES);
        return Err(excess.error(problem).into());
    }
    let placed = if flags & HAS_ADDRESSES != 0 {
        header.load_flat(kernel, target)?
    } else {
        load_elf(kernel, target)?
    };

    // The boot data makes way for a kernel in conventional memory.
    let shift = if placed.extent.start < MIB { MIB } else { 0 };
    let mut strings = Strings {
        target,
        free: layout::CMDLINE.start + shift..layout::CMDLINE.end + shift,
    };
    let boot_loader_name = strings.add("vmm")?;
    let cmdline = strings.add(&cmdline_of(kernel, arguments))?;
    let modules_start = placed.extent.end.max(strings.free.end);
    let modules = load_modules(modules, modules_start, &mut strings, target)?;
    let map = memory_map(target.ram_size);

    // The modules' list and the memory map follow the information.
    let information_address = layout::BOOT_INFO.start + shift;
    let mods_addr = information_address + size_of::<Information>() as u64;
    let mmap_addr = mods_addr + modules.as_bytes().len() as u64;
    let information = Information {
        flags: provides::MEMORY_SIZES
            | provides::CMDLINE
            | provides::MODULES
            | provides::MEMORY_MAP
            | provides::LOADER_NAME,
        mem_lower: low(layout::LEGACY_HOLE.start / KIB),
        mem_upper: low((target.room().end - MIB) / KIB),
        cmdline,
        mods_count: low(modules.len() as u64),
        mods_addr: low(mods_addr),
        mmap_length: low(map.as_bytes().len() as u64),
        mmap_addr: low(mmap_addr),
        boot_loader_name,
        ..Information::default()
    };
    let bytes = [information.as_bytes(), modules.as_bytes(), map.as_bytes()].concat();
    target.write(information_address, &bytes)?;

    Ok(Loaded {
        entry: Entry {
            mode: EntryMode::Protected,
            address: placed.entry,
            arguments: vec![(gpr::RAX, LOADER_MAGIC), (gpr::RBX, information_address)],
        },
        reset_rules: ResetRules::default(),
        has_builtin_init: false,
    })
}
