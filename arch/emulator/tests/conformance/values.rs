//! Random operands, with the edge cases far more common than chance would make them.

use fastrand::Rng;
use vmm_x86::fpu::FpuState;

/// An integer of `bits` bits.
pub fn integer(rng: &mut Rng, bits: u32) -> u64 {
    let width = [8, 16, 32, 64][rng.usize(..4)].min(bits);
    let value = match rng.u8(..8) {
        0 => rng.u64(..4),
        1 => rng.u64(..70),
        2 => rng.u64(..70).wrapping_neg(),
        // Around the least and the greatest value of a width, signed and unsigned.
        3 => (1u64 << (width - 1))
            .wrapping_shl(rng.u32(..2))
            .wrapping_add(rng.u64(..3))
            .wrapping_sub(1),
        4 => 1 << rng.u32(..bits),
        5 => rng.u64(..) >> rng.u32(..64),
        _ => rng.u64(..),
    };
    value & u64::MAX >> (64 - bits)
}

/// The bits of a floating-point number: zeros, denormals, infinities, both kinds of NaN, and numbers whose sums,
/// products and conversions are near a tie or a limit.
fn float(rng: &mut Rng, exponent_bits: u32, fraction_bits: u32) -> u128 {
    let (top, ones) = (
        (1u64 << exponent_bits) - 1,
        u64::MAX >> (64 - fraction_bits),
    );
    let bias = top / 2;
    let exponent = match rng.u8(..12) {
        0 => 0,
        1 => top,
        2 => rng.u64(..4),
        3 => top - rng.u64(..4),
        4 => bias / 2 + rng.u64(..2) * bias + rng.u64(..3),
        5 => (bias + rng.choice([15, 31, 63, 127, 1023]).unwrap() + rng.u64(..3) - 1).min(top),
        6 => bias.saturating_sub(rng.choice([14, 126, 1022]).unwrap() + rng.u64(..12)),
        7 => rng.u64(..=top),
        _ => bias + rng.u64(..12) - 4,
    };
    let fraction = match rng.u8(..6) {
        0 => 0,
        1 => ones - rng.u64(..2),
        2 => 1 << rng.u32(..fraction_bits),
        3 => rng.u64(..) << rng.u32(..fraction_bits),
        _ => rng.u64(..),
    };
    (u128::from(rng.bool()) << exponent_bits | u128::from(exponent)) << fraction_bits
        | u128::from(fraction & ones)
}

/// An 80-bit number. One in sixteen has the wrong integer bit, which makes it an unnormal or a pseudo-NaN.
fn extended(rng: &mut Rng) -> u128 {
    let bits = float(rng, 15, 63);
    let integer_bit = (bits >> 63 & 0x7fff != 0) != (rng.u8(..16) == 0);
    (bits >> 63) << 64 | u128::from(integer_bit) << 63 | bits & (u128::from(u64::MAX) >> 1)
}

/// The type of the elements that fill an operand.
#[derive(Clone, Copy)]
pub enum Elements {
    Integer(u32),
    Half,
    Single,
    Double,
    Extended,
    Decimal,
}

impl Elements {
    pub fn any(rng: &mut Rng) -> Self {
        use Elements::*;
        rng.choice([
            Integer(8),
            Integer(16),
            Integer(32),
            Integer(64),
            Single,
            Double,
        ])
        .unwrap()
    }

    pub fn fill(self, rng: &mut Rng, bytes: &mut [u8]) {
        let size = match self {
            Self::Integer(bits) => bits as usize / 8,
            Self::Half => 2,
            Self::Single => 4,
            Self::Double => 8,
            Self::Extended | Self::Decimal => 10,
        };
        for slot in bytes.chunks_mut(size) {
            let value = match self {
                Self::Integer(bits) => integer(rng, bits).into(),
                Self::Half => float(rng, 5, 10),
                Self::Single => float(rng, 8, 23),
                Self::Double => float(rng, 11, 52),
                Self::Extended => extended(rng),
                Self::Decimal => {
                    (0..rng.u8(..=18)).fold(0, |digits, _| digits << 4 | rng.u128(..10))
                        | rng.u128(..2) << 79
                }
            };
            slot.copy_from_slice(&value.to_le_bytes()[..slot.len()]);
        }
    }
}

/// MXCSR with any rounding mode, DAZ and FTZ. One in three leaves some exceptions unmasked.
pub fn mxcsr(rng: &mut Rng) -> u32 {
    rng.u32(..0x1_0000) & if rng.bool() { !0x3f } else { !0 }
        | if rng.u8(..3) == 0 { 0 } else { 0x1f80 }
}

/// Any x87 state: every precision and rounding mode, full and empty registers, and now and then a pending exception.
pub fn x87(rng: &mut Rng, fpu: &mut FpuState) {
    fpu.fcw = rng.u16(..) & 0xf3f | 0x40 | if rng.u8(..3) == 0 { 0 } else { 0x3f };
    fpu.fsw = rng.u16(..)
        & 0x7f7f
        & if rng.u8(..16) == 0 {
            !0
        } else {
            !0x3f | fpu.fcw & rng.u16(..)
        };
    if fpu.fsw & !fpu.fcw & 0x3f != 0 {
        fpu.fsw |= 0x8080;
    }
    fpu.ftw = if rng.u8(..4) == 0 {
        rng.u8(..)
    } else {
        0x7fu8.rotate_left(fpu.top() as u32)
    };
    fpu.x87
        .iter_mut()
        .for_each(|register| *register = extended(rng).to_le_bytes());
}
