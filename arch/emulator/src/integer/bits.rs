//! Bit tests, scans and counts, BMI1, BMI2 and CRC32.

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::{IMMEDIATE, Insn, MEMORY};
use crate::fault::Fault;
use crate::operand::sign_extend;

/// The offset of the word that holds a bit. A bit number in a register may reach beyond the
/// operand, either way.
fn word_offset(cpu: &Cpu, insn: &Insn, bit: u64) -> u64 {
    let size = insn.size();
    let distance = if insn.kind(1) == IMMEDIATE {
        0
    } else {
        let byte = sign_extend(bit, size) >> 3;
        byte & !(size as i64 - 1)
    };
    cpu.offset(insn).wrapping_add_signed(distance) & insn.address_mask()
}

/// BT.
pub(crate) fn test<O: Operation>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let bit = cpu.get(insn, 1, size)?;
    let word = match insn.kind(0) {
        MEMORY => cpu.load(insn.segment, word_offset(cpu, insn, bit), size)?,
        _ => cpu.register(insn.operands[0], size),
    };
    cpu.state.rflags = O::flags(size, word, bit, cpu.state.rflags);
    Ok(())
}

/// BTS, BTR and BTC.
pub(crate) fn test_and_change<O: Operation>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let bit = cpu.get(insn, 1, size)?;
    let flags = cpu.state.rflags;
    let change = |word| O::apply(size, word, bit, flags);
    cpu.state.rflags = match insn.kind(0) {
        MEMORY => cpu.update(
            insn.segment,
            word_offset(cpu, insn, bit),
            size,
            insn.raw.has_lock_prefix(),
            change,
        )?,
        kind => cpu.modify_as(kind, insn, size, change)?,
    };
    Ok(())
}

/// An instruction that computes a register from one source. BSF and BSR of zero leave all of it as
/// it is.
pub(crate) fn unary<O: Operation>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let source = cpu.get(insn, 1, insn.size())?;
    let state = &mut cpu.state;
    let register = &mut state.gpr[usize::from(insn.operands[0] % 16)];
    (*register, state.rflags) = O::apply(insn.size(), *register, source, state.rflags);
    Ok(())
}

/// An instruction that computes a register from two sources.
pub(crate) fn ternary<O: Operation>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let first = cpu.get(insn, 1, size)?;
    let second = cpu.get(insn, 2, size)?;
    let (result, flags) = O::apply(size, first, second, cpu.state.rflags);
    cpu.state.rflags = flags;
    cpu.set(insn, size, result)
}

/// SHLX, SHRX, SARX and RORX.
pub(crate) fn flagless<O: Operation>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let flags = cpu.state.rflags;
    ternary::<O>(cpu, insn)?;
    cpu.state.rflags = flags;
    Ok(())
}

pub(crate) fn crc32(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size_of(1);
    let bytes = cpu.get(insn, 1, size)?.to_le_bytes();
    let mut crc = cpu.register(insn.operands[0], 4) as u32;
    for &byte in &bytes[..size] {
        crc = host::crc32(crc, byte);
    }
    cpu.set(insn, 4, crc.into())
}
