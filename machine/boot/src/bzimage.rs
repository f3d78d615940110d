//! Linux's bzImage format (`Documentation/arch/x86/boot.rst`).
#![allow(
    unsafe_code,
    reason = "the payload is unpacked straight into guest memory"
)]

use std::ops::Range;

use linux_loader::loader::bootparam::{KASLR_FLAG, XLF_KERNEL_64, setup_header};
use vm_memory::bitmap::Bitmap;
use vm_memory::{ByteValued, GuestAddress, GuestMemoryBackend};
use vmm_host::{FileError, Input};
use vmm_memory::to_usize;
use vmm_x86::boot::EntryMode;
use vmm_x86::layout::MIB;

use crate::cmdline::Cmdline;
use crate::compression::Format;
use crate::elf::Elf;
use crate::error::{Corruption, Error, ImageProblem};
use crate::kaslr;
use crate::target::{Target, copy, low};

const HEADER_OFFSET: usize = 0x1f1;
/// Where the jump at 0x200, which leads past the header, counts from.
const JUMP_BASE: usize = 0x202;
pub const HEADER_MAGIC: u32 = u32::from_le_bytes(*b"HdrS");
const SECTOR_SIZE: u64 = 512;
/// What a `setup_sects` of zero stands for.
const DEFAULT_SETUP_SECTORS: u64 = 4;
/// The unit of `syssize`, which is rounded up.
const PARAGRAPH_SIZE: u64 = 16;
/// The first protocol with `pref_address` and `init_size`, from Linux 2.6.31.
const OLDEST_PROTOCOL: u16 = 0x20a;
/// The offset of the decompressor's 64-bit entry.
const ENTRY_64: u64 = 0x200;
/// The longest release name, with the character after it.
const MAX_RELEASE: u64 = 65;
/// Enough of the payload to tell how it is compressed.
const PAYLOAD_HEAD: u64 = 8;

/// The setup header of a file that starts with `head`, if it is a bzImage.
pub fn header(head: &[u8]) -> Option<setup_header> {
    let jump_distance = *head.get(JUMP_BASE - 1)?;
    let end = head.len().min(JUMP_BASE + usize::from(jump_distance));
    let present = &head[HEADER_OFFSET..end];
    let length = present.len().min(size_of::<setup_header>());

    let mut header = setup_header::default();
    header.as_mut_slice()[..length].copy_from_slice(&present[..length]);
    (header.header == HEADER_MAGIC).then_some(header)
}

/// The release name that `text` starts with.
pub fn release_name(text: &[u8]) -> Option<String> {
    let word = text.split(|byte| !byte.is_ascii_graphic()).next()?;
    if word.is_empty() {
        return None;
    }
    Some(String::from_utf8_lossy(word).into_owned())
}

/// Where a kernel starts, and in which mode.
pub struct EntryPoint {
    pub mode: EntryMode,
    pub address: u64,
}

pub struct BzImage<'a> {
    input: &'a Input,
    pub header: setup_header,
    /// The offset of the protected-mode part, which is the decompressor with its payload.
    body: u64,
}

impl<'a> BzImage<'a> {
    pub fn new(input: &'a Input, header: setup_header) -> Result<Self, FileError> {
        if header.version < OLDEST_PROTOCOL {
            return Err(input.error(ImageProblem::OldProtocol));
        }
        let setup_sectors = match header.setup_sects {
            0 => DEFAULT_SETUP_SECTORS,
            count => count.into(),
        };
        // The boot sector comes before those.
        let body = (1 + setup_sectors) * SECTOR_SIZE;
        let rounded_size = u64::from(header.syssize) * PARAGRAPH_SIZE;
        input.require(body, rounded_size.saturating_sub(PARAGRAPH_SIZE - 1))?;
        Ok(Self {
            input,
            header,
            body,
        })
    }

    fn body_size(&self) -> u64 {
        self.input.size() - self.body
    }

    /// The addresses that the kernel needs until it has read the memory map, if it is not moved.
    pub fn extent(&self) -> Range<u64> {
        let start = self.header.pref_address.max(MIB);
        let size = u64::from(self.header.init_size).max(self.body_size());
        start..start.saturating_add(size)
    }

    /// The kernel's release, as `uname -r` gives it.
    pub fn release(&self) -> Option<String> {
        let offset = SECTOR_SIZE + u64::from(self.header.kernel_version);
        let text = self.input.read(offset, MAX_RELEASE).ok()?;
        release_name(&text)
    }

    /// Loads the kernel somewhere below `limit`, which its [`extent`](Self::extent) is.
    ///
    /// We unpack a 64-bit kernel ourselves where we know the format. Any other unpacks itself.
    pub fn load(
        &mut self,
        target: &Target,
        cmdline: &Cmdline,
        limit: u64,
    ) -> Result<EntryPoint, Error> {
        let payload_start = self.body + u64::from(self.header.payload_offset);
        let payload_size = u64::from(self.header.payload_length);
        self.input.require(payload_start, payload_size)?;

        let is_64_bit = self.header.xloadflags & XLF_KERNEL_64 != 0;
        let payload_head = self
            .input
            .read(payload_start, payload_size.min(PAYLOAD_HEAD))?;
        if is_64_bit && let Some(format) = Format::of(&payload_head) {
            let payload = self.input.read(payload_start, payload_size)?;
            return Ok(EntryPoint {
                mode: EntryMode::Long,
                address: self.unpack(format, &payload, target, cmdline, limit)?,
            });
        }

        let address = match self.header.relocatable_kernel {
            0 => MIB,
            _ => self.extent().start,
        };
        let size = self.body_size();
        copy(self.input, self.body, size, target.memory, address)?;
        self.header.code32_start = low(address);
        if is_64_bit {
            return Ok(EntryPoint {
                mode: EntryMode::Long,
                address: address + ENTRY_64,
            });
        }
        Ok(EntryPoint {
            mode: EntryMode::Protected,
            address,
        })
    }

    fn corrupt(&self, corruption: Corruption) -> FileError {
        self.input.error(ImageProblem::Corrupt(corruption))
    }

    /// Unpacks the payload where the kernel will run, and returns the address of its entry.
    fn unpack(
        &mut self,
        format: Format,
        payload: &[u8],
        target: &Target,
        cmdline: &Cmdline,
        limit: u64,
    ) -> Result<u64, Error> {
        let extent = self.extent();
        let alignment = u64::from(self.header.kernel_alignment).max(kaslr::MIN_ALIGNMENT);
        let randomize = self.header.relocatable_kernel != 0 && !cmdline.has("nokaslr");
        // These options take memory away, perhaps from under the kernel.
        let limits_memory = cmdline.value("mem").is_some() || cmdline.value("memmap").is_some();
        let mut address = extent.start;
        if randomize && !limits_memory {
            address += kaslr::random_shift(&extent, limit, alignment)?;
        }

        let room = target
            .memory
            .mmap()
            .get_slice(GuestAddress(address), to_usize(extent.end - extent.start))
            .map_err(|error| self.corrupt(Corruption::Placement(error)))?;
        room.bitmap().mark_dirty(0, room.len());
        // SAFETY: the range lies in one mapping, which outlives this function. No vCPU or device
        // runs yet, and we reach the range by nothing else meanwhile.
        let image =
            unsafe { std::slice::from_raw_parts_mut(room.ptr_guard_mut().as_ptr(), room.len()) };

        let Unpacked { elf, relocations } =
            unpack_in_place(format, payload, image).map_err(|error| self.corrupt(error))?;
        let linked_at = elf.extent().start;
        // Only a kernel built for KASLR has relocations.
        if randomize && !relocations.is_empty() {
            let shift = kaslr::random_virtual_shift(&extent, alignment)?;
            kaslr::relocate(image, linked_at, &relocations, shift)
                .map_err(|error| self.corrupt(error))?;
            self.header.loadflags |= KASLR_FLAG;
        }
        Ok(address + (elf.entry() - linked_at))
    }
}

/// What a payload holds beside the kernel's segments.
struct Unpacked {
    elf: Elf,
    relocations: Vec<u8>,
}

/// Unpacks an ELF file and its relocations into `image`, and moves the segments to their places.
fn unpack_in_place(
    format: Format,
    payload: &[u8],
    image: &mut [u8],
) -> Result<Unpacked, Corruption> {
    // The kernel's build appends the unpacked size.
    let size = payload
        .last_chunk()
        .map_or(0, |size| u32::from_le_bytes(*size) as usize);
    let file = image.get_mut(..size).ok_or(Corruption::PayloadTooLarge)?;
    format
        .unpack_into(payload, file)
        .map_err(Corruption::Unpacking)?;
    let elf = Elf::parse(file).ok_or(Corruption::PayloadNoElf)?;
    let relocations = file
        .get(to_usize(elf.file_size())..)
        .ok_or(Corruption::PayloadCutShort)?
        .to_vec();

    let linked = elf.extent();
    if linked.end - linked.start > image.len() as u64 || !linked.contains(&elf.entry()) {
        return Err(Corruption::Segments);
    }
    for segment in elf.loads() {
        let source = to_usize(segment.p_offset)..to_usize(segment.p_offset + segment.p_filesz);
        image.copy_within(source, to_usize(segment.p_paddr - linked.start));
    }
    Ok(Unpacked { elf, relocations })
}
