//! Moves and conversions.

use vmm_x86::registers::gpr::{RAX, RDX};

use super::flags::holds;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::operand::{Kind, sign_extend};

pub(crate) fn mov<const N: usize, const D: Kind, const S: Kind>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let value = cpu.get_as(S, insn, 1, N)?;
    cpu.set_as(D, insn, N, value)
}

pub(crate) fn mov_wide_immediate(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.set_register(insn.operands[0], 8, insn.raw.immediate64());
    Ok(())
}

/// MOVZX, MOVSX and MOVSXD from `N` bytes.
pub(crate) fn extend<const N: usize, const S: Kind, const SIGNED: bool>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let value = cpu.get_as(S, insn, 1, N)?;
    let extended = if SIGNED {
        sign_extend(value, N) as u64
    } else {
        value
    };
    cpu.set_register(insn.operands[0], insn.size(), extended);
    Ok(())
}

pub(crate) fn lea<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.set_register(insn.operands[0], N, cpu.offset(insn));
    Ok(())
}

/// The source is read and the destination written whether the condition holds or not.
pub(crate) fn cmov<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let source = cpu.get(insn, 1, N)?;
    let own = cpu.register(insn.operands[0], N);
    let moves = holds(insn.operands[2], cpu.state.rflags);
    let value = std::hint::select_unpredictable(moves, source, own);
    cpu.set_register(insn.operands[0], N, value);
    Ok(())
}

pub(crate) fn setcc(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.set(insn, 1, holds(insn.operands[2], cpu.state.rflags).into())
}

pub(crate) fn movbe(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let value = cpu.get(insn, 1, insn.size())?;
    let swapped = value.swap_bytes() >> (64 - 8 * insn.size());
    cpu.set(insn, insn.size(), swapped)
}

/// The manual leaves the 16-bit form undefined. Processors clear the register.
pub(crate) fn bswap(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let value = cpu.register(insn.operands[0], size);
    let swapped = value.swap_bytes() >> (64 - 8 * size.max(4));
    cpu.set(insn, size, swapped)
}

/// CBW, CWDE and CDQE.
pub(crate) fn widen_accumulator(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let widened = sign_extend(cpu.state.gpr[RAX], insn.size() / 2);
    cpu.set_register(RAX, insn.size(), widened as u64);
    Ok(())
}

/// CWD, CDQ and CQO.
pub(crate) fn spread_sign(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let signs = sign_extend(cpu.state.gpr[RAX], insn.size()) >> 63;
    cpu.set_register(RDX, insn.size(), signs as u64);
    Ok(())
}

pub(crate) fn xlat(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let offset = cpu.offset(insn).wrapping_add(cpu.register(RAX, 1)) & insn.address_mask();
    let value = cpu.load(insn.segment, offset, 1)?;
    cpu.set_register(RAX, 1, value);
    Ok(())
}
