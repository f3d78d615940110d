//! Loads and stores that touch only the elements that a mask selects. The others raise no fault.

use std::ops::Range;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use vmm_x86::registers::gpr;

use super::operand::{self, Value, check_unit, element, read_register, signs, write_register};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match raw.mnemonic() {
        Maskmovq | Maskmovdqu | Vmaskmovdqu => store_at_rdi,
        Vmaskmovps | Vpmaskmovd => bind!(masked_move, 4),
        Vmaskmovpd | Vpmaskmovq => bind!(masked_move, 8),
        Vgatherdps | Vgatherdpd | Vgatherqps | Vgatherqpd | Vpgatherdd | Vpgatherdq | Vpgatherqd | Vpgatherqq => gather,
        _ => return None,
    })
}

/// The byte ranges of the runs of neighbouring elements that `mask` selects.
fn runs(mut mask: u64, size: usize) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = mask.trailing_zeros();
        let end = start + mask.checked_shr(start)?.trailing_ones();
        mask &= u64::MAX.unbounded_shl(end);
        Some(start as usize * size..end as usize * size)
    })
}

/// Reads the selected elements, and gives zero for the others.
pub(super) fn load(cpu: &mut Cpu, insn: &Insn, offset: u64, mask: u64, size: usize) -> Result<Value, Fault> {
    let mut value = [0; 64];
    for run in runs(mask, size) {
        cpu.read_bytes(insn.segment, offset.wrapping_add(run.start as u64), &mut value[run])?;
    }
    Ok(value)
}

/// Writes all the selected elements, or none.
pub(super) fn store(
    cpu: &mut Cpu,
    insn: &Insn,
    offset: u64,
    mask: u64,
    size: usize,
    value: &Value,
) -> Result<(), Fault> {
    for run in runs(mask, size) {
        cpu.check_write(insn.segment, offset.wrapping_add(run.start as u64), run.len())?;
    }
    runs(mask, size)
        .try_for_each(|run| cpu.write_bytes(insn.segment, offset.wrapping_add(run.start as u64), &value[run]))
}

fn store_at_rdi(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let raw = &insn.raw;
    let offset = cpu.state.gpr[gpr::RDI]
        & match raw.op0_kind() {
            OpKind::MemorySegDI => 0xffff,
            OpKind::MemorySegEDI => 0xffff_ffff,
            _ => u64::MAX,
        };
    let mask = signs(&read_register(cpu, raw.op2_register())[..raw.op2_register().size()], 1);
    store(cpu, insn, offset, mask, 1, &read_register(cpu, raw.op1_register()))?;
    if operand::uses_mmx(raw) {
        operand::enter_mmx(cpu);
    }
    Ok(())
}

fn masked_move(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let (raw, offset) = (&insn.raw, cpu.offset(insn));
    let mask = signs(&read_register(cpu, raw.op1_register())[..raw.op1_register().size()], size);
    if raw.op0_kind() == OpKind::Memory {
        return store(cpu, insn, offset, mask, size, &read_register(cpu, raw.op2_register()));
    }
    let value = load(cpu, insn, offset, mask, size)?;
    operand::write(cpu, insn, &value)
}

/// The offsets of the elements that a gather or scatter moves between memory and `data`.
pub(super) fn element_offsets(cpu: &Cpu, raw: &Instruction, data: Register) -> impl Iterator<Item = u64> + use<> {
    let (raw, registers, indexes) = (*raw, cpu.state.gpr, read_register(cpu, raw.memory_index()));
    let index_size = if raw.is_vsib64() { 8 } else { 4 };
    let count = (raw.memory_index().size() / index_size).min(data.size() / raw.memory_size().size());
    let operand = u32::from(raw.op0_kind() != OpKind::Memory);
    (0..count).filter_map(move |number| {
        raw.virtual_address(operand, number, |register, number, size| match register {
            _ if register.is_vector_register() => Some(element(&indexes, size, number)),
            _ if register.is_gpr() => Some(registers[register.number()]),
            _ => Some(0),
        })
    })
}

/// A fault leaves the elements before it loaded and their masks clear, so that the instruction can be resumed.
fn gather(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let (data, mask, size) = (insn.raw.op0_register(), insn.raw.op2_register(), insn.raw.memory_size().size());
    let selected = signs(&read_register(cpu, mask), size);
    let mut end = 0;
    for (index, offset) in element_offsets(cpu, &insn.raw, data).enumerate() {
        let place = end..end + size;
        end = place.end;
        if selected >> index & 1 != 0 {
            let loaded = load(cpu, insn, offset, 1, size)?;
            cpu.state.fpu.vectors[data.number()].0[place.clone()].copy_from_slice(&loaded[..size]);
        }
        cpu.state.fpu.vectors[mask.number()].0[place].fill(0);
    }
    cpu.state.fpu.vectors[data.number()].0[end..].fill(0);
    write_register(cpu, insn, mask, &[0; 64]);
    Ok(())
}
