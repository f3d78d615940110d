//! Does for an unpacked kernel what its decompressor would: chooses its addresses and relocates it.

use std::io::Read;
use std::ops::Range;

use vmm_memory::to_usize;
use vmm_x86::layout::{GIB, MIB};

use crate::Error;

/// The virtual address at which the kernel's text mapping has physical address zero (`__START_KERNEL_map`).
pub const TEXT_MAPPING: u64 = 0xffff_ffff_8000_0000;
/// The size of that mapping in a kernel with KASLR (`KERNEL_IMAGE_SIZE`).
const TEXT_MAPPING_SIZE: u64 = GIB;
/// The kernel maps itself with large pages.
pub const MIN_ALIGNMENT: u64 = 2 * MIB;

/// A random multiple of `alignment`, zero included, by which `image` can move up and stay below `limit`.
pub fn random_shift(image: &Range<u64>, limit: u64, alignment: u64) -> Result<u64, Error> {
    let mut random = [0; 8];
    let source = std::fs::File::open("/dev/urandom");
    source
        .and_then(|mut source| source.read_exact(&mut random))
        .map_err(Error::host("read /dev/urandom"))?;
    Ok(u64::from_le_bytes(random) % (limit.saturating_sub(image.end) / alignment + 1) * alignment)
}

/// A random shift of the virtual addresses of a kernel that is linked at the physical addresses `image`.
pub fn random_virtual_shift(image: &Range<u64>, alignment: u64) -> Result<u64, Error> {
    random_shift(image, TEXT_MAPPING_SIZE, alignment)
}

/// Adds `shift` to the addresses in `image`, which is linked at physical address `base`.
///
/// `table` is what the build appends to the ELF file: lists of the places to patch, each led by a zero. The first is
/// for 64-bit addresses and the last for 32-bit ones. Older kernels have one between them, for 32-bit offsets that
/// move the other way.
pub fn relocate(image: &mut [u8], base: u64, table: &[u8], shift: u64) -> Option<()> {
    let lists: Vec<_> = table
        .as_chunks::<4>()
        .0
        .split(|entry| *entry == [0; 4])
        .take(5)
        .collect();
    let (wide, inverse, narrow) = match lists[..] {
        [[], wide, narrow] => (wide, &[][..], narrow),
        [[], wide, inverse, narrow] => (wide, inverse, narrow),
        _ => return None,
    };
    let offset = |entry: &[u8; 4]| {
        to_usize(
            i64::from(i32::from_le_bytes(*entry))
                .cast_unsigned()
                .wrapping_sub(TEXT_MAPPING)
                .wrapping_sub(base),
        )
    };
    for entry in wide {
        let place = image.get_mut(offset(entry)..)?.first_chunk_mut()?;
        *place = u64::from_le_bytes(*place).wrapping_add(shift).to_le_bytes();
    }
    let shift = u32::try_from(shift).ok()?;
    for (list, shift) in [(narrow, shift), (inverse, shift.wrapping_neg())] {
        for entry in list {
            let place = image.get_mut(offset(entry)..)?.first_chunk_mut()?;
            *place = u32::from_le_bytes(*place).wrapping_add(shift).to_le_bytes();
        }
    }
    Some(())
}
