//! The Multiboot specification, version 0.6.96.

use std::ops::Range;

use vmm_memory::to_usize;
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::layout::{self, KIB, MIB};
use vmm_x86::paging::PAGE_SIZE;
use vmm_x86::registers::gpr;

use super::elf::Elf;
use super::{Loaded, ResetRules, Target, cmdline, low};
use crate::Error;
use crate::input::Input;

const HEADER_MAGIC: u32 = 0x1bad_b002;
const LOADER_MAGIC: u64 = 0x2bad_b002;
/// The header's flags that a loader must understand, less those for aligned modules, a memory map and a video mode.
/// A kernel that asks for a video mode is told that there is none.
const UNKNOWN_REQUIREMENTS: u32 = 0xfff8;
const HAS_ADDRESSES: u32 = 1 << 16;
const MAX_MODULES: usize = 256;

/// The information structure, as indexes of 32-bit words.
mod info {
    pub const FLAGS: usize = 0;
    pub const MEM_LOWER: usize = 1;
    pub const MEM_UPPER: usize = 2;
    pub const CMDLINE: usize = 4;
    pub const MODS_COUNT: usize = 5;
    pub const MODS_ADDR: usize = 6;
    pub const MMAP_LENGTH: usize = 11;
    pub const MMAP_ADDR: usize = 12;
    pub const BOOT_LOADER_NAME: usize = 16;
    pub const WORDS: usize = 32;
    /// The flags of the fields above.
    pub const PROVIDED: u32 = 1 << 0 | 1 << 2 | 1 << 3 | 1 << 6 | 1 << 9;
}

pub struct Header {
    /// Its offset in the file.
    offset: u64,
    flags: u32,
    /// `header_addr`, `load_addr`, `load_end_addr`, `bss_end_addr` and `entry_addr`.
    addresses: [u64; 5],
}

impl Header {
    pub fn find(head: &[u8]) -> Option<Self> {
        let words: Vec<_> = head
            .as_chunks()
            .0
            .iter()
            .map(|word| u32::from_le_bytes(*word))
            .collect();
        let is_header = |words: &[u32]| {
            words[0] == HEADER_MAGIC && words[0].wrapping_add(words[1]).wrapping_add(words[2]) == 0
        };
        let at = words.windows(3).position(is_header)?;
        let addresses =
            std::array::from_fn(|field| words.get(at + 3 + field).copied().unwrap_or(0).into());
        Some(Self {
            offset: at as u64 * 4,
            flags: words[at + 1],
            addresses,
        })
    }

    /// Loads an image by the address fields. Returns its entry and its extent.
    fn load_flat(&self, kernel: &Input, target: &Target) -> Result<(u64, Range<u64>), Error> {
        let [header, start, end, bss_end, entry] = self.addresses;
        let inconsistent =
            || kernel.error("the addresses in its Multiboot header contradict each other");
        let offset = header
            .checked_sub(start)
            .and_then(|lead| self.offset.checked_sub(lead))
            .ok_or_else(inconsistent)?;
        let length = if end == 0 {
            kernel.size - offset
        } else {
            end.checked_sub(start).ok_or_else(inconsistent)?
        };
        let end = bss_end.max(start + length);
        require(kernel, start..end, target)?;
        kernel.load(offset, length, target.memory, start)?;
        Ok((entry, start..end))
    }
}

/// A Multiboot kernel may also lie in conventional memory, above the first page.
fn require(kernel: &Input, extent: Range<u64>, target: &Target) -> Result<(), Error> {
    let is_low = extent.start >= PAGE_SIZE && extent.end <= layout::LEGACY_HOLE.start;
    if is_low {
        Ok(())
    } else {
        target.require(kernel, extent)
    }
}

fn load_elf(kernel: &Input, target: &Target) -> Result<(u64, Range<u64>), Error> {
    let elf = Elf::of_kernel(kernel)?;
    require(kernel, elf.extent(), target)?;
    let mut entry = elf.entry();
    for segment in elf.loads() {
        kernel.load(
            segment.p_offset,
            segment.p_filesz,
            target.memory,
            segment.p_paddr,
        )?;
        // Paging is off, so the entry of a kernel that is linked high means its physical place.
        if let Some(offset) = elf
            .entry()
            .checked_sub(segment.p_vaddr)
            .filter(|&offset| offset < segment.p_filesz)
        {
            entry = segment.p_paddr + offset;
        }
    }
    Ok((entry, elf.extent()))
}

pub fn load(
    kernel: &Input,
    header: &Header,
    modules: &[Input],
    arguments: &str,
    target: &Target,
) -> Result<Loaded, Error> {
    if header.flags & UNKNOWN_REQUIREMENTS != 0 {
        return Err(kernel.error(format!(
            "its Multiboot flags {:#x} ask for what version 0.6.96 lacks",
            header.flags
        )));
    }
    if let Some(module) = modules.get(MAX_MODULES) {
        return Err(module.error(format!(
            "a Multiboot kernel can have only {MAX_MODULES} modules"
        )));
    }
    let (address, extent) = if header.flags & HAS_ADDRESSES != 0 {
        header.load_flat(kernel, target)?
    } else {
        load_elf(kernel, target)?
    };

    // The boot data makes way for a kernel in conventional memory.
    let shift = if extent.start < MIB { MIB } else { 0 };
    let (info, strings_end) = (layout::BOOT_INFO.start + shift, layout::CMDLINE.end + shift);
    let mut end = extent.end.max(strings_end);
    let mut next_string = layout::CMDLINE.start + shift;
    let mut string = |text: String| {
        let bytes =
            cmdline::terminated(text, to_usize(strings_end.saturating_sub(next_string + 1)))?;
        let address = next_string;
        next_string += bytes.len() as u64;
        target.write(address, &bytes).map(|()| low(address))
    };
    let mut words = vec![0; info::WORDS];
    let here = |words: &[u32]| low(info + size_of_val(words) as u64);
    words[info::FLAGS] = info::PROVIDED;
    words[info::MEM_LOWER] = low(layout::LEGACY_HOLE.start / KIB);
    words[info::MEM_UPPER] = low((target.room().end - MIB) / KIB);
    words[info::BOOT_LOADER_NAME] = string("vmm".into())?;
    // Kernels take the first word for their own name.
    let name = kernel
        .path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .replace(' ', "_");
    words[info::CMDLINE] = string(format!("{name} {arguments}").trim_end().into())?;

    words[info::MODS_COUNT] = low(modules.len() as u64);
    words[info::MODS_ADDR] = here(&words);
    for module in modules {
        let start = end.next_multiple_of(PAGE_SIZE);
        end = start.saturating_add(module.size);
        target.require(module, start..end)?;
        module.load(0, module.size, target.memory, start)?;
        words.extend([
            low(start),
            low(end),
            string(module.path.display().to_string())?,
            0,
        ]);
    }

    words[info::MMAP_ADDR] = here(&words);
    for (range, kind) in layout::memory_map(target.ram_size) {
        let halves = |value: u64| [low(value & 0xffff_ffff), low(value >> 32)];
        let fields = [
            &halves(range.start)[..],
            &halves(range.end - range.start),
            &[kind as u32],
        ]
        .concat();
        words.push(low(size_of_val(&fields[..]) as u64));
        words.extend(fields);
    }
    words[info::MMAP_LENGTH] = here(&words) - words[info::MMAP_ADDR];
    target.write(
        info,
        &words
            .into_iter()
            .flat_map(u32::to_le_bytes)
            .collect::<Vec<_>>(),
    )?;

    let arguments = vec![(gpr::RAX, LOADER_MAGIC), (gpr::RBX, info)];
    let entry = Entry {
        mode: EntryMode::Protected,
        address,
        arguments,
    };
    Ok(Loaded {
        entry,
        reset_rules: ResetRules::default(),
        builtin_init: false,
    })
}
