//! What loaders need of an x86 ELF file's headers.

use std::ops::Range;

use elf::abi;
use elf::endian::LittleEndian;
use elf::file::{Class, FileHeader};
use elf::segment::{ProgramHeader, SegmentTable};
use vmm_host::{FileError, Input};
use vmm_memory::to_usize;

use crate::error::ImageProblem;

pub const MAGIC: &[u8] = &abi::ELFMAGIC;
/// Linkers put the program headers right after the file header.
const HEADERS_LIMIT: u64 = 64 << 10;

pub struct Elf {
    header: FileHeader<LittleEndian>,
    segments: Vec<ProgramHeader>,
}

impl Elf {
    /// Reads the headers from the start of a file. `None` if they are not those of an x86 program.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (ident, tail) = bytes.split_at_checked(abi::EI_NIDENT)?;
        let ident = elf::file::parse_ident(ident).ok()?;
        let header = FileHeader::parse_tail(ident, tail).ok()?;
        let table = bytes.get(to_usize(header.e_phoff)..)?;
        let table = table.get(..usize::from(header.e_phnum) * usize::from(header.e_phentsize))?;
        let segments = SegmentTable::new(header.endianness, header.class, table)
            .iter()
            .collect();
        let elf = Self { header, segments };
        let is_x86 = [abi::EM_X86_64, abi::EM_386].contains(&header.e_machine);
        // The extent of a segment that wraps around would be less than its size.
        (is_x86 && (1..u64::MAX).contains(&elf.extent().end)).then_some(elf)
    }

    /// Reads a kernel's headers, and checks that the file holds all that they describe.
    pub fn of_kernel(kernel: &Input) -> Result<Self, FileError> {
        let head = kernel.read_head(HEADERS_LIMIT)?;
        let elf = Self::parse(&head).ok_or_else(|| kernel.error(ImageProblem::NoX86Elf))?;
        if elf.is_dynamic() {
            return Err(kernel.error(ImageProblem::OrdinaryProgram));
        }
        for segment in elf.loads() {
            kernel.require(segment.p_offset, segment.p_filesz)?;
        }
        Ok(elf)
    }

    pub fn entry(&self) -> u64 {
        self.header.e_entry
    }

    pub fn is_64_bit(&self) -> bool {
        self.header.class == Class::ELF64
    }

    /// Whether the program needs a dynamic linker.
    pub fn is_dynamic(&self) -> bool {
        self.segments
            .iter()
            .any(|segment| segment.p_type == abi::PT_INTERP)
    }

    /// The segments that take up memory.
    pub fn loads(&self) -> impl Iterator<Item = &ProgramHeader> {
        self.segments.iter().filter(|segment| {
            segment.p_type == abi::PT_LOAD && segment.p_memsz | segment.p_filesz != 0
        })
    }

    /// The physical addresses from the first segment to the last.
    pub fn extent(&self) -> Range<u64> {
        let starts = self.loads().map(|segment| segment.p_paddr);
        let ends = self.loads().map(|segment| {
            let size = segment.p_memsz.max(segment.p_filesz);
            segment.p_paddr.saturating_add(size)
        });
        starts.min().unwrap_or(0)..ends.max().unwrap_or(0)
    }

    /// The offset at which the file ends: after its segments and its section headers.
    pub fn file_size(&self) -> u64 {
        let sections = u64::from(self.header.e_shnum) * u64::from(self.header.e_shentsize);
        let ends = self
            .loads()
            .map(|segment| segment.p_offset.saturating_add(segment.p_filesz));
        ends.fold(self.header.e_shoff.saturating_add(sections), u64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_may_not_wrap_around() {
        for (address, is_valid) in [(1 << 20, true), (u64::MAX - 100, false)] {
            let ident = u64::from_le_bytes(*b"\x7fELF\x02\x01\x01\0");
            let header = [
                ident,
                0,
                1 << 32 | 62 << 16 | 2,
                0,
                64,
                0,
                56 << 48 | 64 << 32,
                1,
            ];
            let segment = [abi::PT_LOAD.into(), 0, address, address, 4096, 4096, 4096];
            let file: Vec<u8> = header
                .into_iter()
                .chain(segment)
                .flat_map(u64::to_le_bytes)
                .collect();
            assert_eq!(Elf::parse(&file).is_some(), is_valid);
        }
    }
}
