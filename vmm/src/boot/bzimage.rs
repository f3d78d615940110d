//! Linux's bzImage format (`Documentation/arch/x86/boot.rst`).
#![allow(
    unsafe_code,
    reason = "the payload is unpacked straight into guest memory"
)]

use std::ops::Range;

use linux_loader::loader::bootparam::{KASLR_FLAG, XLF_KERNEL_64, setup_header};
use vm_memory::bitmap::Bitmap;
use vm_memory::{ByteValued, GuestAddress, GuestMemoryBackend};
use vmm_memory::to_usize;
use vmm_x86::boot::EntryMode;
use vmm_x86::layout::MIB;

use super::compression::Format;
use super::elf::Elf;
use super::{Cmdline, Target, kaslr};
use crate::Error;
use crate::input::Input;

const HEADER_OFFSET: usize = 0x1f1;
/// Where the jump at 0x200, which leads past the header, counts from.
const JUMP_BASE: usize = 0x202;
pub const HEADER_MAGIC: u32 = u32::from_le_bytes(*b"HdrS");
const SECTOR_SIZE: u64 = 512;
/// The first protocol with `pref_address` and `init_size`, from Linux 2.6.31.
const OLDEST_PROTOCOL: u16 = 0x20a;
/// The offset of the decompressor's 64-bit entry.
const ENTRY_64: u64 = 0x200;

/// The setup header of a file that starts with `head`, if it is a bzImage.
pub fn header(head: &[u8]) -> Option<setup_header> {
    let length = (JUMP_BASE + usize::from(*head.get(JUMP_BASE - 1)?) - HEADER_OFFSET)
        .min(size_of::<setup_header>());
    let mut header = setup_header::default();
    header
        .as_mut_slice()
        .iter_mut()
        .zip(&head[HEADER_OFFSET..])
        .take(length)
        .for_each(|(field, byte)| *field = *byte);
    (header.header == HEADER_MAGIC).then_some(header)
}

pub struct BzImage<'a> {
    input: &'a Input,
    pub header: setup_header,
    /// The offset of the protected-mode part, which is the decompressor with its payload.
    body: u64,
}

impl<'a> BzImage<'a> {
    pub fn new(input: &'a Input, header: setup_header) -> Result<Self, Error> {
        if header.version < OLDEST_PROTOCOL {
            return Err(
                input.error("its boot protocol is older than 2.10; use Linux 2.6.31 or later")
            );
        }
        let body = (1 + if header.setup_sects == 0 {
            4
        } else {
            u64::from(header.setup_sects)
        }) * SECTOR_SIZE;
        // The size is in units of 16 bytes, rounded up.
        input.require(body, (u64::from(header.syssize) * 16).saturating_sub(15))?;
        Ok(Self {
            input,
            header,
            body,
        })
    }

    /// The addresses that the kernel needs until it has read the memory map, if it is not moved.
    pub fn extent(&self) -> Range<u64> {
        let start = self.header.pref_address.max(MIB);
        start
            ..start
                .saturating_add(u64::from(self.header.init_size).max(self.input.size - self.body))
    }

    /// The kernel's release, as `uname -r` gives it.
    pub fn release(&self) -> Option<String> {
        let offset = SECTOR_SIZE + u64::from(self.header.kernel_version);
        super::linux::first_word(&self.input.read(offset, super::linux::MAX_RELEASE).ok()?)
    }

    /// Loads the kernel somewhere below `limit`, which its [`extent`](Self::extent) is, and returns its entry.
    pub fn load(
        &mut self,
        target: &Target,
        cmdline: &Cmdline,
        limit: u64,
    ) -> Result<(EntryMode, u64), Error> {
        let payload = self.body + u64::from(self.header.payload_offset);
        let length = u64::from(self.header.payload_length);
        let is_64_bit = self.header.xloadflags & XLF_KERNEL_64 != 0;
        self.input.require(payload, length)?;
        let Range { start, .. } = self.extent();
        if is_64_bit && let Some(format) = Format::of(&self.input.read(payload, length.min(8))?) {
            let entry = self.unpack(
                format,
                &self.input.read(payload, length)?,
                target,
                cmdline,
                limit,
            )?;
            return Ok((EntryMode::Long, entry));
        }
        let address = if self.header.relocatable_kernel != 0 {
            start
        } else {
            MIB
        };
        self.input.load(
            self.body,
            self.input.size - self.body,
            target.memory,
            address,
        )?;
        self.header.code32_start = super::low(address);
        Ok(if is_64_bit {
            (EntryMode::Long, address + ENTRY_64)
        } else {
            (EntryMode::Protected, address)
        })
    }

    /// Unpacks the payload, an ELF file followed by its relocations, where the kernel will run.
    fn unpack(
        &mut self,
        format: Format,
        payload: &[u8],
        target: &Target,
        cmdline: &Cmdline,
        limit: u64,
    ) -> Result<u64, Error> {
        let corrupt = |what: &dyn std::fmt::Display| {
            self.input
                .error(format!("it is corrupt ({what}); get a whole copy"))
        };
        let extent = self.extent();
        let alignment = u64::from(self.header.kernel_alignment).max(kaslr::MIN_ALIGNMENT);
        let randomize =
            self.header.relocatable_kernel != 0 && cmdline.last_of(&["nokaslr"]).is_none();
        // These options take memory away, perhaps from under the kernel.
        let may_move = randomize && cmdline.value("mem").or(cmdline.value("memmap")).is_none();
        let address = extent.start
            + if may_move {
                kaslr::random_shift(&extent, limit, alignment)?
            } else {
                0
            };

        let room = target
            .memory
            .mmap()
            .get_slice(GuestAddress(address), to_usize(extent.end - extent.start));
        let room = room.map_err(|error| corrupt(&error))?;
        room.bitmap().mark_dirty(0, room.len());
        // SAFETY: the range lies in one mapping, which outlives this function. No vCPU or device runs yet, and we
        // reach the range by nothing else meanwhile.
        let image =
            unsafe { std::slice::from_raw_parts_mut(room.ptr_guard_mut().as_ptr(), room.len()) };

        let size = payload
            .last_chunk()
            .map_or(0, |size| u32::from_le_bytes(*size) as usize);
        let file = image
            .get_mut(..size)
            .ok_or_else(|| corrupt(&"its payload is larger than its header says"))?;
        format
            .unpack_into(payload, file)
            .map_err(|error| corrupt(&error))?;
        let elf = Elf::parse(file).ok_or_else(|| corrupt(&"its payload is no ELF file"))?;
        let relocations = file
            .get(to_usize(elf.file_size())..)
            .ok_or_else(|| corrupt(&"its payload is cut short"))?
            .to_vec();

        let linked = elf.extent();
        if linked.end - linked.start > image.len() as u64 || !linked.contains(&elf.entry()) {
            return Err(corrupt(&"its segments do not match its header"));
        }
        for segment in elf.loads() {
            let source = to_usize(segment.p_offset)..to_usize(segment.p_offset + segment.p_filesz);
            image.copy_within(source, to_usize(segment.p_paddr - linked.start));
        }
        // Only a kernel built for KASLR has relocations.
        if randomize && !relocations.is_empty() {
            let shift = kaslr::random_virtual_shift(&extent, alignment)?;
            kaslr::relocate(image, linked.start, &relocations, shift)
                .ok_or_else(|| corrupt(&"bad relocations"))?;
            self.header.loadflags |= KASLR_FLAG;
        }
        Ok(address + (elf.entry() - linked.start))
    }
}
