//! Parts of registers.

use std::ops::{BitAndAssign, BitOrAssign, Not};

/// The low byte of a register.
pub const fn low_u8(value: u64) -> u8 {
    value.to_le_bytes()[0]
}

/// The low word of a register.
pub const fn low_u16(value: u64) -> u16 {
    (value & 0xffff) as u16
}

/// The low doubleword of a register.
pub const fn low_u32(value: u64) -> u32 {
    (value & 0xffff_ffff) as u32
}

/// `bits` if the condition holds, and otherwise none.
pub(crate) fn bits_if<T: Default>(condition: bool, bits: T) -> T {
    if condition { bits } else { T::default() }
}

/// Sets or clears the bits of `mask`.
pub(crate) fn assign_bits<T>(register: &mut T, mask: T, set: bool)
where
    T: BitOrAssign + BitAndAssign + Not<Output = T>,
{
    if set {
        *register |= mask;
    } else {
        *register &= !mask;
    }
}
