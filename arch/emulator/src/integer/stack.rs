//! PUSH, POP and stack frames.

use vmm_x86::registers::gpr::{RBP, RSP};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::{Insn, MEMORY};
use crate::fault::Fault;

pub(crate) fn push<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let value = cpu.get(insn, 0, N)?;
    cpu.push(N, value)
}

pub(crate) fn pop<const N: usize>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let (value, pointer) = cpu.peek_stack(N, 0)?;
    // The destination's address is computed from the new RSP.
    let before = std::mem::replace(&mut cpu.state.gpr[RSP], pointer);
    if insn.kind(0) == MEMORY {
        let stored = cpu.set(insn, N, value);
        if stored.is_err() {
            cpu.state.gpr[RSP] = before;
        }
        return stored;
    }
    cpu.set_register(insn.operands[0], N, value);
    Ok(())
}

pub(crate) fn pusha(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let mut stack = cpu.stack();
    let registers = cpu.state.gpr;
    stack.push_all(cpu, insn.size(), &registers[..8])?;
    stack.commit(cpu);
    Ok(())
}

pub(crate) fn popa(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let mut stack = cpu.stack();
    let mut values = [0; 8];
    for value in values.iter_mut().rev() {
        *value = stack.pop(cpu, insn.size())?;
    }
    for (register, value) in values.into_iter().enumerate() {
        cpu.set_register(register, insn.size(), value);
    }
    stack.commit(cpu);
    Ok(())
}

pub(crate) fn enter(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let level = insn.raw.immediate8_2nd() % 32;
    let mut stack = cpu.stack();
    let mut outer = cpu.stack();
    stack.push(cpu, size, cpu.state.gpr[RBP])?;
    let frame = stack.pointer;
    outer.move_to(cpu.state.gpr[RBP]);
    for _ in 1..level {
        outer.skip((size as u64).wrapping_neg());
        let link = cpu.load(SegReg::Ss, outer.offset(), size)?;
        stack.push(cpu, size, link)?;
    }
    if level > 0 {
        stack.push(cpu, size, frame)?;
    }
    stack.skip(u64::from(insn.raw.immediate16()).wrapping_neg());
    cpu.check_write(SegReg::Ss, stack.offset(), size)?;
    cpu.set_register(RBP, size, frame);
    stack.commit(cpu);
    Ok(())
}

pub(crate) fn leave(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let mut stack = cpu.stack();
    stack.move_to(cpu.state.gpr[RBP]);
    let frame = stack.pop(cpu, insn.size())?;
    cpu.set_register(RBP, insn.size(), frame);
    stack.commit(cpu);
    Ok(())
}
