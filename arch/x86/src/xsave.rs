//! The memory images of FXSAVE and XSAVE (SDM vol. 1, 10.5.1 and 13.4).
#![allow(
    clippy::cast_possible_truncation,
    reason = "images hold parts of the x87 pointers"
)]

use std::ops::Range;

use crate::cpuid::Cpuid;
use crate::fpu::{FpuState, OPCODE_MASK, X87_SIZE, status};
use crate::registers::xcr0;

/// The size of the legacy region, which is all of FXSAVE's image.
pub const LEGACY_SIZE: usize = 512;
/// The offset of the x87 control word.
pub const FCW: usize = 0;
const FSW: usize = 2;
const FTW: usize = 4;
/// The offset of the last x87 opcode, which the two pointers follow.
pub const FOP: usize = 6;
const FIP: usize = 8;
const FDP: usize = 16;
/// The offset of MXCSR.
pub const MXCSR: usize = 24;
/// The offset of MXCSR_MASK.
pub const MXCSR_MASK: usize = 28;
/// The offset of ST0.
pub const X87_REGISTERS: usize = 32;
/// The offset of XMM0.
pub const XMM_REGISTERS: usize = 160;
/// The offset of XSTATE_BV, with which the header begins.
const XSTATE_BV: usize = LEGACY_SIZE;
/// The offset of the first component beyond the header, in the compacted format.
pub const EXTENDED_REGION: usize = 576;

/// The number of the state component that holds the XMM registers.
pub const SSE: u32 = xcr0::SSE.ilog2();
const AVX: u32 = xcr0::AVX.ilog2();
const OPMASK: u32 = xcr0::OPMASK.ilog2();
const ZMM_HI256: u32 = xcr0::ZMM_HI256.ilog2();
const HI16_ZMM: u32 = xcr0::HI16_ZMM.ilog2();
/// The size of all XMM registers.
pub const SSE_SIZE: usize = 256;
/// The numbers and sizes of the state components beyond the legacy region.
pub const EXTENDED_COMPONENTS: [(u32, usize); 4] =
    [(AVX, 256), (OPMASK, 64), (ZMM_HI256, 512), (HI16_ZMM, 1024)];

/// The room that the legacy region has for each x87 register.
const X87_SLOT: usize = 16;

/// How an image holds the pointers to the last x87 instruction and its operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pointers {
    /// As offsets of 64 bits, as the instructions with REX.W do.
    Wide,
    /// As offsets of 32 bits, each followed by its selector.
    Segmented,
}

impl Pointers {
    fn join(self, offset: u64, selector: u16) -> u64 {
        match self {
            Self::Wide => offset,
            Self::Segmented => u64::from(selector) << 32 | offset & 0xffff_ffff,
        }
    }

    /// The offset and the selector.
    fn split(self, pointer: u64) -> (u64, u16) {
        match self {
            Self::Wide => (pointer, 0),
            Self::Segmented => (pointer & 0xffff_ffff, (pointer >> 32) as u16),
        }
    }
}

/// The registers that a vector component holds, and which bytes of each.
fn vector_part(number: u32) -> (Range<usize>, Range<usize>) {
    match number {
        SSE => (0..16, 0..16),
        AVX => (0..16, 16..32),
        ZMM_HI256 => (0..16, 32..64),
        HI16_ZMM => (16..32, 0..64),
        _ => (0..0, 0..1),
    }
}

/// Writes a field of an image.
#[inline]
pub fn set_field<const N: usize>(image: &mut [u8], offset: usize, bytes: [u8; N]) {
    image[offset..][..N].copy_from_slice(&bytes);
}

fn field<const N: usize>(image: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|byte| image[offset + byte])
}

impl FpuState {
    /// The physical register that is ST0.
    #[inline]
    pub fn top(&self) -> usize {
        usize::from((self.fsw & status::TOP) >> status::TOP_SHIFT)
    }

    /// Writes the x87 state into a legacy region.
    pub fn save_x87(&self, image: &mut [u8; XMM_REGISTERS], pointers: Pointers) {
        set_field(image, FCW, self.fcw.to_le_bytes());
        set_field(image, FSW, self.fsw.to_le_bytes());
        set_field(image, FTW, u16::from(self.ftw).to_le_bytes());
        set_field(image, FOP, self.fop.to_le_bytes());
        set_field(image, FIP, pointers.join(self.fip, self.fcs).to_le_bytes());
        set_field(image, FDP, pointers.join(self.fdp, self.fds).to_le_bytes());
        let slots = image[X87_REGISTERS..].chunks_exact_mut(X87_SLOT);
        for (st, slot) in slots.enumerate() {
            let register = &self.x87[(self.top() + st) % 8];
            slot[..X87_SIZE].copy_from_slice(&register[..X87_SIZE]);
            slot[X87_SIZE..].fill(0);
        }
    }

    /// Reads the x87 state from a legacy region.
    pub fn load_x87(&mut self, image: &[u8; XMM_REGISTERS], pointers: Pointers) {
        self.fcw = u16::from_le_bytes(field(image, FCW));
        self.fsw = u16::from_le_bytes(field(image, FSW));
        self.ftw = image[FTW];
        self.fop = u16::from_le_bytes(field(image, FOP)) & OPCODE_MASK;
        (self.fip, self.fcs) = pointers.split(u64::from_le_bytes(field(image, FIP)));
        (self.fdp, self.fds) = pointers.split(u64::from_le_bytes(field(image, FDP)));
        for (st, slot) in image[X87_REGISTERS..].chunks_exact(X87_SLOT).enumerate() {
            let register = &mut self.x87[(self.top() + st) % 8];
            register[..X87_SIZE].copy_from_slice(&slot[..X87_SIZE]);
            register[X87_SIZE..].fill(0);
        }
    }

    /// Writes as many registers of component `number`, 1 or more, as fit in `image`.
    pub fn save_component(&self, number: u32, image: &mut [u8]) {
        if number == OPMASK {
            let (slots, _) = image.as_chunks_mut();
            for (slot, mask) in slots.iter_mut().zip(self.opmasks) {
                *slot = mask.to_le_bytes();
            }
        }
        let (registers, bytes) = vector_part(number);
        let slots = image.chunks_exact_mut(bytes.len());
        for (slot, vector) in slots.zip(&self.vectors[registers]) {
            slot.copy_from_slice(&vector.0[bytes.clone()]);
        }
    }

    /// Reads as many registers of component `number`, 1 or more, as `image` holds.
    pub fn load_component(&mut self, number: u32, image: &[u8]) {
        if number == OPMASK {
            let (slots, _) = image.as_chunks();
            for (slot, mask) in slots.iter().zip(&mut self.opmasks) {
                *mask = u64::from_le_bytes(*slot);
            }
        }
        let (registers, bytes) = vector_part(number);
        let slots = image.chunks_exact(bytes.len());
        for (slot, vector) in slots.zip(&mut self.vectors[registers]) {
            vector.0[bytes.clone()].copy_from_slice(slot);
        }
    }

    /// Reads a 64-bit XSAVE image in the standard format of the processor that `cpuid` describes,
    /// as KVM gives it.
    pub fn from_xsave(image: &[u8; 4096], cpuid: &Cpuid) -> Self {
        let present = u64::from_le_bytes(field(image, XSTATE_BV));
        let mut state = Self {
            mxcsr: u32::from_le_bytes(field(image, MXCSR)),
            ..Self::default()
        };
        if present & xcr0::X87 != 0 {
            state.load_x87(&field(image, 0), Pointers::Wide);
        }
        for (number, place) in vector_places(cpuid) {
            if present >> number & 1 != 0 {
                state.load_component(number, image.get(place).unwrap_or_default());
            }
        }
        state
    }

    /// The image that [`from_xsave`](Self::from_xsave) reads. Components that are all zero are
    /// marked absent.
    pub fn to_xsave(&self, cpuid: &Cpuid) -> [u8; 4096] {
        let mut legacy = [0; XMM_REGISTERS];
        self.save_x87(&mut legacy, Pointers::Wide);
        set_field(&mut legacy, MXCSR, self.mxcsr.to_le_bytes());
        let mut image = [0; 4096];
        image[..XMM_REGISTERS].copy_from_slice(&legacy);
        let mut present = xcr0::X87 | xcr0::SSE;
        for (number, place) in vector_places(cpuid) {
            let slot = image.get_mut(place).unwrap_or_default();
            self.save_component(number, slot);
            if slot.iter().any(|&byte| byte != 0) {
                present |= 1 << number;
            }
        }
        set_field(&mut image, XSTATE_BV, present.to_le_bytes());
        image
    }
}

/// Where the standard format puts each component from 1 on.
fn vector_places(cpuid: &Cpuid) -> impl Iterator<Item = (u32, Range<usize>)> {
    let extended = EXTENDED_COMPONENTS
        .into_iter()
        .filter(|(number, _)| cpuid.xcr0_mask() >> number & 1 != 0)
        .map(|(number, size)| {
            let start = cpuid.xsave_component(number).start as usize;
            (number, start..start + size)
        });
    let sse = (SSE, XMM_REGISTERS..XMM_REGISTERS + SSE_SIZE);
    std::iter::once(sse).chain(extended)
}
