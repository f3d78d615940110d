//! Near jumps, calls and returns.

use iced_x86::Mnemonic;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::gpr::{RCX, RSP};
use vmm_x86::registers::rflags::ZF;
use vmm_x86::segment::SegReg;

use super::flags::holds;
use crate::cpu::Cpu;
use crate::decode::{IMMEDIATE, Insn};
use crate::fault::Fault;
use crate::operand::mask;

/// Raises #GP(0) for a target outside the code segment.
#[inline(always)]
fn checked(cpu: &Cpu, target: u64) -> Result<u64, Fault> {
    let valid = if cpu.is_long() {
        is_canonical(target)
    } else {
        target <= cpu.state[SegReg::Cs].limit.into()
    };
    if valid { Ok(target) } else { Err(Fault::GP0) }
}

#[inline(always)]
fn relative(cpu: &Cpu, insn: &Insn) -> Result<u64, Fault> {
    let target = cpu.state.rip.wrapping_add_signed(insn.immediate.into());
    checked(cpu, target & mask(insn.size()))
}

#[inline(always)]
fn target(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<u64, Fault> {
    if insn.kind(0) == IMMEDIATE {
        return relative(cpu, insn);
    }
    let target = cpu.get(insn, 0, size)?;
    checked(cpu, target)
}

pub(crate) fn jump(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.state.rip = target(cpu, insn, insn.size())?;
    Ok(())
}

pub(crate) fn jcc<const CONDITION: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if holds(CONDITION as u8, cpu.state.rflags) {
        cpu.state.rip = relative(cpu, insn)?;
    }
    Ok(())
}

pub(crate) fn call<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let target = target(cpu, insn, N)?;
    cpu.push(N, cpu.state.rip)?;
    cpu.state.rip = target;
    Ok(())
}

pub(crate) fn ret<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let (target, pointer) = cpu.peek_stack(N, insn.immediate as u64)?;
    cpu.state.rip = checked(cpu, target)?;
    cpu.state.gpr[RSP] = pointer;
    Ok(())
}

/// LOOP, LOOPE and LOOPNE.
pub(crate) fn repeat(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let count = cpu.state.gpr[RCX].wrapping_sub(1) & insn.address_mask();
    let goes_on = match insn.raw.mnemonic() {
        Mnemonic::Loop => true,
        Mnemonic::Loope => cpu.flag(ZF),
        _ => !cpu.flag(ZF),
    };
    if count != 0 && goes_on {
        cpu.state.rip = relative(cpu, insn)?;
    }
    cpu.set_register(RCX, insn.address_size.into(), count);
    Ok(())
}

/// JCXZ, JECXZ and JRCXZ.
pub(crate) fn jump_if_count_is_zero(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.gpr[RCX] & insn.address_mask() == 0 {
        cpu.state.rip = relative(cpu, insn)?;
    }
    Ok(())
}
