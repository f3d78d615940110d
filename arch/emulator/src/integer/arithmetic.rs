//! Addition, subtraction, logic, shifts and rotates.

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::{IMMEDIATE, Insn};
use crate::fault::Fault;
use crate::operand::{Kind, mask};

pub(crate) fn binary<O: Operation, const N: usize, const D: Kind, const S: Kind>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let source = cpu.get_as(S, insn, 1, N)?;
    let flags = cpu.state.rflags;
    cpu.state.rflags = cpu.modify_as(D, insn, N, |value| O::apply(N, value, source, flags))?;
    Ok(())
}

/// CMP and TEST.
pub(crate) fn compare<O: Operation, const N: usize, const D: Kind, const S: Kind>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let a = cpu.get_as(D, insn, 0, N)?;
    let b = cpu.get_as(S, insn, 1, N)?;
    cpu.state.rflags = O::flags(N, a, b, cpu.state.rflags);
    Ok(())
}

/// The count of a shift, which is an immediate or CL.
#[inline(always)]
fn count(cpu: &Cpu, insn: &Insn, operand: usize) -> u64 {
    if insn.operands[operand] == IMMEDIATE {
        insn.immediate as u64
    } else {
        cpu.state.gpr[vmm_x86::registers::gpr::RCX]
    }
}

/// Shifts, rotates, and the instructions with one operand.
pub(crate) fn counted<O: Operation, const N: usize, const D: Kind>(
    cpu: &mut Cpu,
    insn: &Insn,
) -> Result<(), Fault> {
    let count = count(cpu, insn, 1);
    let flags = cpu.state.rflags;
    cpu.state.rflags = cpu.modify_as(D, insn, N, |value| O::apply(N, value, count, flags))?;
    Ok(())
}

/// SHLD and SHRD.
pub(crate) fn double_shift<const LEFT: bool>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let fill = cpu.register(insn.operands[1], size);
    let count = count(cpu, insn, 2);
    let flags = cpu.state.rflags;
    let shift = |value| host::double_shift::<LEFT>(size, value, fill, count, flags);
    cpu.state.rflags = cpu.modify_as(insn.kind(0), insn, size, shift)?;
    Ok(())
}

/// ADCX and ADOX.
pub(crate) fn add_with_flag<const FLAG: u64>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let source = cpu.get(insn, 1, size)?;
    let own = cpu.get(insn, 0, size)?;
    let sum = u128::from(source) + u128::from(own) + u128::from(cpu.flag(FLAG));
    cpu.set_flag(FLAG, sum > mask(size).into());
    cpu.set(insn, size, sum as u64)
}
