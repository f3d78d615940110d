//! Random operands, with the edge cases far more common than chance would make them.

use fastrand::Rng;
use vmm_x86::fpu::{FpuState, mxcsr, status};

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

/// The bits of a floating-point number: zeros, denormals, infinities, both kinds of NaN, and
/// numbers whose sums, products and conversions are near a tie or a limit.
fn float(rng: &mut Rng, exponent_bits: u32, fraction_bits: u32) -> u128 {
    let top = (1u64 << exponent_bits) - 1;
    let ones = u64::MAX >> (64 - fraction_bits);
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
    let sign = u128::from(rng.bool());
    let sign_and_exponent = sign << exponent_bits | u128::from(exponent);
    sign_and_exponent << fraction_bits | u128::from(fraction & ones)
}

/// An 80-bit number. One in sixteen has the wrong integer bit, which makes it an unnormal or a
/// pseudo-NaN.
fn extended(rng: &mut Rng) -> u128 {
    let bits = float(rng, 15, 63);
    let sign_and_exponent = bits >> 63;
    let fraction = bits & ((1 << 63) - 1);
    let is_normal = sign_and_exponent & 0x7fff != 0;
    let is_wrong = rng.u8(..16) == 0;
    let integer_bit = u128::from(is_normal != is_wrong);
    sign_and_exponent << 64 | integer_bit << 63 | fraction
}

/// Up to 18 packed decimal digits, and a sign.
fn decimal(rng: &mut Rng) -> u128 {
    let mut digits = 0;
    for _ in 0..rng.u8(..=18) {
        digits = digits << 4 | rng.u128(..10);
    }
    let sign = rng.u128(..2);
    sign << 79 | digits
}

/// The type of the elements that fill an operand.
#[derive(Clone, Copy)]
pub enum Elements {
    /// Integers of this many bits.
    Integer(u32),
    /// Floating-point numbers of 16 bits.
    Half,
    /// Those of 32 bits.
    Single,
    /// Those of 64 bits.
    Double,
    /// Those of 80 bits.
    Extended,
    /// Packed decimals of 80 bits.
    Decimal,
}

impl Elements {
    /// Any type that a vector commonly holds.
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

    /// Fills `bytes` with elements of this type.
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
                Self::Decimal => decimal(rng),
            };
            slot.copy_from_slice(&value.to_le_bytes()[..slot.len()]);
        }
    }
}

/// MXCSR with any rounding mode, DAZ and FTZ. One in three leaves some exceptions unmasked.
pub fn mxcsr(rng: &mut Rng) -> u32 {
    let mut value = rng.u32(..0x1_0000);
    if rng.bool() {
        value &= !mxcsr::FLAGS;
    }
    if rng.u8(..3) != 0 {
        value |= mxcsr::MASKS;
    }
    value
}

/// Any x87 state: every precision and rounding mode, full and empty registers, and now and then a
/// pending exception.
pub fn x87(rng: &mut Rng, fpu: &mut FpuState) {
    /// The masks, the precision and the rounding mode.
    const CONTROL_FIELDS: u16 = 0xf3f;
    const CONTROL_FIXED: u16 = 0x40;
    fpu.fcw = rng.u16(..) & CONTROL_FIELDS | CONTROL_FIXED;
    if rng.u8(..3) != 0 {
        fpu.fcw |= status::EXCEPTIONS;
    }
    fpu.fsw = rng.u16(..) & !status::SUMMARY;
    if rng.u8(..16) != 0 {
        let some_masked = fpu.fcw & rng.u16(..);
        fpu.fsw &= !status::EXCEPTIONS | some_masked;
    }
    if fpu.fsw & !fpu.fcw & status::EXCEPTIONS != 0 {
        fpu.fsw |= status::SUMMARY;
    }
    fpu.ftw = if rng.u8(..4) == 0 {
        rng.u8(..)
    } else {
        0x7fu8.rotate_left(fpu.top() as u32)
    };
    for register in &mut fpu.x87 {
        *register = extended(rng).to_le_bytes();
    }
}
