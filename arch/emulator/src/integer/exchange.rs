//! XCHG, XADD and the compare-and-exchange instructions.

use vmm_x86::registers::gpr::{RAX, RBX, RCX, RDX};
use vmm_x86::registers::rflags::ZF;

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::{Insn, MEMORY};
use crate::fault::Fault;
use crate::memory::Direction;

pub(crate) fn xchg(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let new = cpu.register(insn.operands[1], size);
    let swap = |old| (new, old);
    // With or without the prefix.
    let locked = true;
    let old = match insn.kind(0) {
        MEMORY => cpu.update(insn.segment, cpu.offset(insn), size, locked, swap)?,
        kind => cpu.modify_as(kind, insn, size, swap)?,
    };
    cpu.set_register(insn.operands[1], size, old);
    Ok(())
}

pub(crate) fn xadd(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let addend = cpu.register(insn.operands[1], size);
    let flags = cpu.state.rflags;
    let (old, flags) = cpu.modify_as(insn.kind(0), insn, size, |old| {
        let (sum, flags) = host::Add::apply(size, old, addend, flags);
        (sum, (old, flags))
    })?;
    if insn.operands[0] != insn.operands[1] {
        cpu.set_register(insn.operands[1], size, old);
    }
    cpu.state.rflags = flags;
    Ok(())
}

pub(crate) fn cmpxchg(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let expected = cpu.register(RAX, size);
    let new = cpu.register(insn.operands[1], size);
    // Memory is written either way. A register that differs is not, so it keeps its upper half.
    let old = match insn.kind(0) {
        kind if kind != MEMORY && cpu.register(insn.operands[0], size) != expected => {
            cpu.get(insn, 0, size)?
        }
        kind => cpu.modify_as(kind, insn, size, |old| {
            (if old == expected { new } else { old }, old)
        })?,
    };
    if old != expected {
        cpu.set_register(RAX, size, old);
    }
    cpu.state.rflags = host::Sub::flags(size, expected, old, cpu.state.rflags);
    Ok(())
}

/// CMPXCHG8B and CMPXCHG16B.
pub(crate) fn cmpxchg_pair(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let half = insn.size() / 2;
    let offset = cpu.offset(insn);
    let locked = insn.raw.has_lock_prefix();
    let pair = |high, low| {
        u128::from(cpu.register(high, half)) << (8 * half) | u128::from(cpu.register(low, half))
    };
    let expected = pair(RDX, RAX);
    let new = pair(RCX, RBX);
    let change = |old| if old == expected { new } else { old };
    let old = if half == 4 {
        let exchange = |old: u64| (change(old.into()) as u64, old);
        u128::from(cpu.update(insn.segment, offset, 8, locked, exchange)?)
    } else {
        let linear = cpu.unchecked_linear(insn.segment, offset);
        if !linear.is_multiple_of(16) {
            return Err(Fault::GP0);
        }
        let resolved = cpu.access(insn.segment, offset, 16, Direction::Write)?;
        match resolved.contiguous() {
            Some(bytes) => bytes.compare_exchange_wide(expected, new),
            None => resolved.update(cpu, 16, locked, change),
        }
    };
    if old != expected {
        cpu.set_register(RAX, half, old as u64);
        cpu.set_register(RDX, half, (old >> (8 * half)) as u64);
    }
    cpu.set_flag(ZF, old == expected);
    Ok(())
}
