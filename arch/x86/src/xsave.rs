//! The memory images of FXSAVE and XSAVE (SDM vol. 1, 10.5.1 and 13.4).
#![allow(
    clippy::cast_possible_truncation,
    reason = "images hold parts of the x87 pointers"
)]

use std::ops::Range;

use crate::cpuid::Cpuid;
use crate::fpu::FpuState;
use crate::registers::xcr0;

/// The size of the legacy region, which is all of FXSAVE's image.
pub const LEGACY_SIZE: usize = 512;
/// The offset of MXCSR, which MXCSR_MASK follows.
pub const MXCSR: usize = 24;
/// The offset of ST0.
pub const X87_REGISTERS: usize = 32;
/// The offset of XMM0.
pub const XMM_REGISTERS: usize = 160;
/// The offset of the first component beyond the header, in the compacted format.
pub const EXTENDED_REGION: usize = 576;
/// The numbers and sizes of the state components beyond the legacy region.
pub const EXTENDED_COMPONENTS: [(u32, usize); 4] = [(2, 256), (5, 64), (6, 512), (7, 1024)];

/// The registers that a vector component holds, and which bytes of each.
fn vector_part(number: u32) -> (Range<usize>, Range<usize>) {
    match number {
        1 => (0..16, 0..16),
        2 => (0..16, 16..32),
        6 => (0..16, 32..64),
        7 => (16..32, 0..64),
        _ => (0..0, 0..1),
    }
}

/// The number of the component that holds K0 to K7.
const OPMASK: u32 = xcr0::OPMASK.ilog2();

fn field<const N: usize>(image: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|byte| image[offset + byte])
}

impl FpuState {
    /// The physical register that is ST0.
    #[inline]
    pub fn top(&self) -> usize {
        usize::from(self.fsw >> 11 & 7)
    }

    /// Writes the x87 state into a legacy region. A `wide` image has 64-bit pointers and no selectors.
    pub fn save_x87(&self, image: &mut [u8; XMM_REGISTERS], wide: bool) {
        let pointer = |offset: u64, selector| {
            if wide {
                offset
            } else {
                offset & 0xffff_ffff | u64::from(selector) << 32
            }
        };
        for (at, word) in [self.fcw, self.fsw, self.ftw.into(), self.fop]
            .into_iter()
            .enumerate()
        {
            image[2 * at..][..2].copy_from_slice(&word.to_le_bytes());
        }
        image[8..16].copy_from_slice(&pointer(self.fip, self.fcs).to_le_bytes());
        image[16..24].copy_from_slice(&pointer(self.fdp, self.fds).to_le_bytes());
        for (st, slot) in image[X87_REGISTERS..].chunks_exact_mut(16).enumerate() {
            slot[..10].copy_from_slice(&self.x87[(self.top() + st) % 8][..10]);
            slot[10..].fill(0);
        }
    }

    /// Reads the x87 state from a legacy region.
    pub fn load_x87(&mut self, image: &[u8; XMM_REGISTERS], wide: bool) {
        let word = |offset| u16::from_le_bytes(field(image, offset));
        let pointer = |offset| {
            let value = u64::from_le_bytes(field(image, offset));
            if wide {
                (value, 0)
            } else {
                (value & 0xffff_ffff, (value >> 32) as u16)
            }
        };
        (self.fcw, self.fsw, self.ftw, self.fop) = (word(0), word(2), image[4], word(6) & 0x7ff);
        (self.fip, self.fcs) = pointer(8);
        (self.fdp, self.fds) = pointer(16);
        for (st, slot) in image[X87_REGISTERS..].chunks_exact(16).enumerate() {
            let register = &mut self.x87[(self.top() + st) % 8];
            register[..10].copy_from_slice(&slot[..10]);
            register[10..].fill(0);
        }
    }

    /// Writes as many registers of component `number`, 1 or more, as fit in `image`.
    pub fn save_component(&self, number: u32, image: &mut [u8]) {
        if number == OPMASK {
            image
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(self.opmasks)
                .for_each(|(slot, mask)| *slot = mask.to_le_bytes());
        }
        let (registers, bytes) = vector_part(number);
        for (slot, vector) in image
            .chunks_exact_mut(bytes.len())
            .zip(&self.vectors[registers])
        {
            slot.copy_from_slice(&vector.0[bytes.clone()]);
        }
    }

    /// Reads as many registers of component `number`, 1 or more, as `image` holds.
    pub fn load_component(&mut self, number: u32, image: &[u8]) {
        if number == OPMASK {
            image
                .as_chunks()
                .0
                .iter()
                .zip(&mut self.opmasks)
                .for_each(|(slot, mask)| *mask = u64::from_le_bytes(*slot));
        }
        let (registers, bytes) = vector_part(number);
        for (slot, vector) in image
            .chunks_exact(bytes.len())
            .zip(&mut self.vectors[registers])
        {
            vector.0[bytes.clone()].copy_from_slice(slot);
        }
    }

    /// Reads a 64-bit XSAVE image in the standard format of the processor that `cpuid` describes, as KVM gives it.
    pub fn from_xsave(image: &[u8; 4096], cpuid: &Cpuid) -> Self {
        let present = u64::from_le_bytes(field(image, LEGACY_SIZE));
        let mut state = Self {
            mxcsr: u32::from_le_bytes(field(image, MXCSR)),
            ..Self::default()
        };
        if present & xcr0::X87 != 0 {
            state.load_x87(&field(image, 0), true);
        }
        for (number, place) in vector_places(cpuid).filter(|(number, _)| present >> number & 1 != 0)
        {
            state.load_component(number, image.get(place).unwrap_or_default());
        }
        state
    }

    /// The image that [`from_xsave`](Self::from_xsave) reads. Components that are all zero are marked absent.
    pub fn to_xsave(&self, cpuid: &Cpuid) -> [u8; 4096] {
        let mut legacy = [0; XMM_REGISTERS];
        self.save_x87(&mut legacy, true);
        legacy[MXCSR..][..4].copy_from_slice(&self.mxcsr.to_le_bytes());
        let mut image = [0; 4096];
        image[..XMM_REGISTERS].copy_from_slice(&legacy);
        let mut present = xcr0::X87 | xcr0::SSE;
        for (number, place) in vector_places(cpuid) {
            let slot = image.get_mut(place).unwrap_or_default();
            self.save_component(number, slot);
            present |= u64::from(slot.iter().any(|&byte| byte != 0)) << number;
        }
        image[LEGACY_SIZE..][..8].copy_from_slice(&present.to_le_bytes());
        image
    }
}

/// Where the standard format puts each component from 1 on.
fn vector_places(cpuid: &Cpuid) -> impl Iterator<Item = (u32, Range<usize>)> {
    let extended = EXTENDED_COMPONENTS
        .into_iter()
        .filter(|(number, _)| cpuid.xcr0_mask() >> number & 1 != 0);
    let places =
        extended.map(|(number, size)| (number, cpuid.xsave_component(number).start as usize, size));
    [(1, XMM_REGISTERS, 256)]
        .into_iter()
        .chain(places)
        .map(|(number, start, size)| (number, start..start + size))
}
