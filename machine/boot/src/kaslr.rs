//! Does for an unpacked kernel what its decompressor would: chooses its addresses and relocates it.

use std::fs::File;
use std::io::Read;
use std::ops::Range;

use vmm_host::HostError;
use vmm_memory::to_usize;
use vmm_x86::layout::{GIB, MIB};

use crate::error::Corruption;

/// The virtual address at which the kernel's text mapping has physical address zero
/// (`__START_KERNEL_map`).
pub const TEXT_MAPPING: u64 = 0xffff_ffff_8000_0000;
/// The size of that mapping in a kernel with KASLR (`KERNEL_IMAGE_SIZE`).
const TEXT_MAPPING_SIZE: u64 = GIB;
/// The kernel maps itself with large pages.
pub const MIN_ALIGNMENT: u64 = 2 * MIB;

/// A random multiple of `alignment`, zero included, by which `image` can move up and stay below
/// `limit`.
pub fn random_shift(image: &Range<u64>, limit: u64, alignment: u64) -> Result<u64, HostError> {
    let mut random = [0; 8];
    File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut random))
        .map_err(HostError::of("read /dev/urandom"))?;
    let places = limit.saturating_sub(image.end) / alignment + 1;
    Ok(u64::from_le_bytes(random) % places * alignment)
}

/// A random shift of the virtual addresses of a kernel that is linked at the physical addresses
/// `image`.
pub fn random_virtual_shift(image: &Range<u64>, alignment: u64) -> Result<u64, HostError> {
    random_shift(image, TEXT_MAPPING_SIZE, alignment)
}

/// The low half of the virtual address of a place to patch.
type Place = [u8; 4];

/// What the build appends to the ELF file: lists of the places to patch, each led by a zero.
struct Relocations<'a> {
    addresses_64: &'a [Place],
    /// Offsets that move the other way. Only older kernels have them.
    inverse_32: &'a [Place],
    addresses_32: &'a [Place],
}

impl<'a> Relocations<'a> {
    fn parse(table: &'a [u8]) -> Result<Self, Corruption> {
        /// One more than a valid table splits into.
        const TOO_MANY_LISTS: usize = 5;
        let (places, _) = table.as_chunks();
        let lists: Vec<&[Place]> = places
            .split(|place| *place == [0; 4])
            .take(TOO_MANY_LISTS)
            .collect();
        match lists[..] {
            [[], addresses_64, addresses_32] => Ok(Self {
                addresses_64,
                inverse_32: &[],
                addresses_32,
            }),
            [[], addresses_64, inverse_32, addresses_32] => Ok(Self {
                addresses_64,
                inverse_32,
                addresses_32,
            }),
            _ => Err(Corruption::Relocations),
        }
    }
}

/// The bytes at a place in `image`, which is linked at physical address `base`.
fn field<const N: usize>(
    image: &mut [u8],
    base: u64,
    place: Place,
) -> Result<&mut [u8; N], Corruption> {
    let address = i64::from(i32::from_le_bytes(place)).cast_unsigned();
    let offset = address.wrapping_sub(TEXT_MAPPING).wrapping_sub(base);
    image
        .get_mut(to_usize(offset)..)
        .and_then(<[u8]>::first_chunk_mut)
        .ok_or(Corruption::Relocations)
}

/// Adds `shift` to the addresses in `image`, which is linked at physical address `base`.
pub fn relocate(image: &mut [u8], base: u64, table: &[u8], shift: u64) -> Result<(), Corruption> {
    let relocations = Relocations::parse(table)?;
    for &place in relocations.addresses_64 {
        let field = field(image, base, place)?;
        *field = u64::from_le_bytes(*field).wrapping_add(shift).to_le_bytes();
    }
    let shift = u32::try_from(shift).map_err(|_| Corruption::Relocations)?;
    for &place in relocations.addresses_32 {
        let field = field(image, base, place)?;
        *field = u32::from_le_bytes(*field).wrapping_add(shift).to_le_bytes();
    }
    for &place in relocations.inverse_32 {
        let field = field(image, base, place)?;
        *field = u32::from_le_bytes(*field).wrapping_sub(shift).to_le_bytes();
    }
    Ok(())
}
