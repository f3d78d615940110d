//! Multiplication and division.

use vmm_x86::registers::gpr::{RAX, RDX};

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

/// MUL, and IMUL with one operand.
pub(crate) fn widening<const N: usize, const SIGNED: bool>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let factor = cpu.get(insn, 0, N)?;
    let state = &mut cpu.state;
    let pair = [state.gpr[RAX], state.gpr[RDX]];
    let ([rax, rdx], flags) = host::multiply(SIGNED, N, pair, factor, state.rflags);
    state.gpr[RAX] = rax;
    state.gpr[RDX] = rdx;
    state.rflags = flags;
    Ok(())
}

/// IMUL with two or three operands.
pub(crate) fn truncating<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let source = cpu.get(insn, 1, N)?;
    let other_operand = if insn.raw.op_count() == 3 { 2 } else { 0 };
    let other = cpu.get(insn, other_operand, N)?;
    let (product, flags) = host::Imul::apply(N, other, source, cpu.state.rflags);
    cpu.state.rflags = flags;
    cpu.set_register(insn.operands[0], N, product);
    Ok(())
}

pub(crate) fn mulx(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let factor = cpu.get(insn, 2, size)?;
    let product = u128::from(factor) * u128::from(cpu.register(RDX, size));
    cpu.set_register(insn.operands[1], size, product as u64);
    cpu.set_register(insn.operands[0], size, (product >> (8 * size)) as u64);
    Ok(())
}

/// DIV and IDIV.
pub(crate) fn divide<const N: usize, const SIGNED: bool>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let divisor = cpu.get(insn, 0, N)?;
    let state = &mut cpu.state;
    let pair = [state.gpr[RAX], state.gpr[RDX]];
    let ([rax, rdx], flags) =
        host::divide(SIGNED, N, pair, divisor, state.rflags).ok_or(Fault::DE)?;
    state.gpr[RAX] = rax;
    state.gpr[RDX] = rdx;
    state.rflags = flags;
    Ok(())
}
