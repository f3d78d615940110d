//! Integer operands: registers, memory and immediates, as zero-extended 64-bit values.
//!
//! Sizes are in bytes. All of this inlines, so a handler that knows a size or a kind pays for no
//! other.

use crate::cpu::Cpu;
use crate::decode::{HIGH_BYTE, IMMEDIATE, Insn, MEMORY, NO_BASE, RIP_BASE};
use crate::fault::Fault;

/// The kind of an operand that a handler is specialized for: [`REGISTER`], [`MEMORY`] or
/// [`IMMEDIATE`].
pub(crate) type Kind = u8;
pub(crate) const REGISTER: Kind = 0;

/// The bits that a value of this size has.
#[inline(always)]
pub(crate) const fn mask(size: usize) -> u64 {
    u64::MAX >> (64 - 8 * size)
}

#[inline(always)]
pub(crate) const fn sign_extend(value: u64, size: usize) -> i64 {
    (value << (64 - 8 * size)) as i64 >> (64 - 8 * size)
}

impl Cpu {
    /// Reads a general-purpose register, numbered as in [`Insn::operands`].
    #[inline(always)]
    pub(crate) fn register(&self, number: impl Into<usize>, size: usize) -> u64 {
        let number = number.into();
        let value = self.state.gpr[number % 16];
        if size == 1 && number & usize::from(HIGH_BYTE) != 0 {
            value >> 8 & 0xff
        } else {
            value & mask(size)
        }
    }

    /// Writes a general-purpose register. A 32-bit write clears the upper half.
    #[inline(always)]
    pub(crate) fn set_register(&mut self, number: impl Into<usize>, size: usize, value: u64) {
        let number = number.into();
        let register = &mut self.state.gpr[number % 16];
        *register = match size {
            1 if number & usize::from(HIGH_BYTE) != 0 => *register & !0xff00 | (value & 0xff) << 8,
            1 | 2 => *register & !mask(size) | value & mask(size),
            _ => value & mask(size),
        };
    }

    /// The effective address of the memory operand.
    #[inline(always)]
    pub(crate) fn offset(&self, insn: &Insn) -> u64 {
        let unusual = if insn.base == RIP_BASE {
            self.state.rip
        } else {
            0
        };
        let base = std::hint::select_unpredictable(
            insn.base < NO_BASE,
            self.state.gpr[usize::from(insn.base % 16)],
            unusual,
        );
        let index = self.state.gpr[usize::from(insn.index % 16)].wrapping_mul(insn.scale.into());
        let displacement = insn.raw.memory_displacement64();
        base.wrapping_add(index).wrapping_add(displacement) & insn.address_mask()
    }

    /// Reads operand number `operand`, whose kind is known.
    #[inline(always)]
    pub(crate) fn get_as(
        &mut self,
        kind: Kind,
        insn: &Insn,
        operand: usize,
        size: usize,
    ) -> Result<u64, Fault> {
        match kind {
            MEMORY => self.load(insn.segment, self.offset(insn), size),
            IMMEDIATE => Ok(i64::from(insn.immediate) as u64 & mask(size)),
            _ => Ok(self.register(insn.operands[operand], size)),
        }
    }

    /// Reads operand number `operand`.
    #[inline(always)]
    pub(crate) fn get(&mut self, insn: &Insn, operand: usize, size: usize) -> Result<u64, Fault> {
        self.get_as(insn.kind(operand), insn, operand, size)
    }

    /// Writes the first operand, whose kind is known.
    #[inline(always)]
    pub(crate) fn set_as(
        &mut self,
        kind: Kind,
        insn: &Insn,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        if kind == MEMORY {
            return self.store(insn.segment, self.offset(insn), size, value);
        }
        self.set_register(insn.operands[0], size, value);
        Ok(())
    }

    /// Writes the first operand.
    #[inline(always)]
    pub(crate) fn set(&mut self, insn: &Insn, size: usize, value: u64) -> Result<(), Fault> {
        self.set_as(insn.kind(0), insn, size, value)
    }

    /// Replaces the first operand by the first result of `change` and returns the second. Under
    /// LOCK, `change` may be called more than once.
    #[inline(always)]
    pub(crate) fn modify_as<R>(
        &mut self,
        kind: Kind,
        insn: &Insn,
        size: usize,
        change: impl Fn(u64) -> (u64, R),
    ) -> Result<R, Fault> {
        if kind == MEMORY {
            return self.update(
                insn.segment,
                self.offset(insn),
                size,
                insn.raw.has_lock_prefix(),
                change,
            );
        }
        let (value, result) = change(self.register(insn.operands[0], size));
        self.set_register(insn.operands[0], size, value);
        Ok(result)
    }
}
