//! Pushes and pops that change no register until all of them have succeeded.

use vmm_x86::registers::gpr::RSP;
use vmm_x86::segment::{Attributes, SegReg, Segment};

use super::Direction;
use super::segmented::{is_canonical_range, within_limit};
use super::tlb::Privilege;
use crate::cpu::Cpu;
use crate::fault::Fault;

/// A stack pointer on its way, in the current stack or in one that a gate switches to.
pub(crate) struct Stack {
    pub segment: Segment,
    /// All of RSP. Only the bits in `mask` move.
    pub pointer: u64,
    mask: u64,
    privilege: Privilege,
    check_alignment: bool,
    /// What a limit violation raises.
    overflow: Fault,
}

impl Stack {
    /// The stack that a gate leads to, whose privilege is the DPL of `segment`.
    pub fn for_gate(segment: Segment, pointer: u64, long: bool, overflow: Fault) -> Self {
        let privilege = if segment.attributes.dpl() == 3 {
            Privilege::User
        } else {
            Privilege::Supervisor
        };
        Self {
            segment,
            pointer,
            mask: pointer_mask(&segment, long),
            privilege,
            check_alignment: false,
            overflow,
        }
    }

    /// The same in IA-32e mode, where a gate leads to 64-bit code.
    #[inline]
    pub fn for_long_gate(segment: Segment, pointer: u64) -> Self {
        let long = true;
        Self::for_gate(segment, pointer, long, Fault::SS0)
    }

    /// The offset of the top of the stack.
    pub fn offset(&self) -> u64 {
        self.pointer & self.mask
    }

    /// Moves the pointer to the same width of `value`.
    #[inline]
    pub fn move_to(&mut self, value: u64) {
        // As with any register, only a write of 16 bits keeps the rest.
        let kept = if self.mask == 0xffff {
            self.pointer & !0xffff
        } else {
            0
        };
        self.pointer = kept | value & self.mask;
    }

    /// Moves the pointer up by a distance, which may have wrapped.
    #[inline]
    pub fn skip(&mut self, distance: u64) {
        self.move_to(self.pointer.wrapping_add(distance));
    }

    #[inline]
    fn top(&self, cpu: &Cpu, size: usize) -> Result<u64, Fault> {
        let valid;
        let linear;
        if self.mask == u64::MAX {
            valid = is_canonical_range(self.pointer, size);
            linear = self.pointer;
        } else {
            valid = self.segment.attributes.present()
                && within_limit(&self.segment, self.offset(), size);
            linear = self.segment.base.wrapping_add(self.offset()) & 0xffff_ffff;
        }
        if !valid {
            return Err(self.overflow);
        }
        if self.check_alignment {
            cpu.check_alignment(linear, size)?;
        }
        Ok(linear)
    }

    #[inline]
    pub fn push(&mut self, cpu: &mut Cpu, size: usize, value: u64) -> Result<(), Fault> {
        self.skip((size as u64).wrapping_neg());
        cpu.store_linear(self.privilege, self.top(cpu, size)?, size, value)
    }

    pub fn push_all(&mut self, cpu: &mut Cpu, size: usize, values: &[u64]) -> Result<(), Fault> {
        for &value in values {
            self.push(cpu, size, value)?;
        }
        Ok(())
    }

    #[inline]
    pub fn pop(&mut self, cpu: &mut Cpu, size: usize) -> Result<u64, Fault> {
        let value = cpu.load_linear(self.privilege, self.top(cpu, size)?, size)?;
        self.skip(size as u64);
        Ok(value)
    }

    /// Makes the pointer RSP.
    #[inline]
    pub fn commit(&self, cpu: &mut Cpu) {
        cpu.state.gpr[RSP] = self.pointer;
    }
}

#[inline]
fn pointer_mask(segment: &Segment, long: bool) -> u64 {
    if long {
        u64::MAX
    } else if segment.attributes.has(Attributes::BIG) {
        0xffff_ffff
    } else {
        0xffff
    }
}

impl Cpu {
    /// The current stack.
    #[inline]
    pub(crate) fn stack(&self) -> Stack {
        let segment = self.state[SegReg::Ss];
        Stack {
            segment,
            pointer: self.state.gpr[RSP],
            mask: pointer_mask(&segment, self.is_long()),
            privilege: self.derived.privilege,
            check_alignment: self.derived.check_alignment,
            overflow: Fault::SS0,
        }
    }

    /// Pushes one value.
    #[inline(always)]
    pub(crate) fn push(&mut self, size: usize, value: u64) -> Result<(), Fault> {
        let pointer = self.state.gpr[RSP].wrapping_sub(size as u64);
        let Some(bytes) = self.hit(SegReg::Ss, pointer, size, Direction::Write) else {
            return self.push_checked(size, value);
        };
        bytes.store(value);
        self.state.gpr[RSP] = pointer;
        Ok(())
    }

    #[inline(never)]
    fn push_checked(&mut self, size: usize, value: u64) -> Result<(), Fault> {
        let mut stack = self.stack();
        stack.push(self, size, value)?;
        stack.commit(self);
        Ok(())
    }

    /// Reads the top of the stack. Returns it, and what RSP is after it and `extra` more bytes have
    /// been popped.
    #[inline(always)]
    pub(crate) fn peek_stack(&mut self, size: usize, extra: u64) -> Result<(u64, u64), Fault> {
        let pointer = self.state.gpr[RSP];
        match self.hit(SegReg::Ss, pointer, size, Direction::Read) {
            Some(bytes) => Ok((bytes.load(), pointer.wrapping_add(size as u64 + extra))),
            None => self.peek_stack_checked(size, extra),
        }
    }

    #[inline(never)]
    fn peek_stack_checked(&mut self, size: usize, extra: u64) -> Result<(u64, u64), Fault> {
        let mut stack = self.stack();
        let value = stack.pop(self, size)?;
        stack.skip(extra);
        Ok((value, stack.pointer))
    }
}
