//! Loads and stores that touch only the elements that a mask selects. The others raise no fault.

use std::ops::Range;

use iced_x86::{EncodingKind, Instruction, Mnemonic, OpKind, Register};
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
        Vgatherdps | Vgatherdpd | Vgatherqps | Vgatherqpd | Vpgatherdd | Vpgatherdq
        | Vpgatherqd | Vpgatherqq => gather,
        _ => return None,
    })
}

/// The mask at which each element's offset wraps on its own. The manuals leave this open. It is the
/// address size, except with EVEX and on Zen 5, where an element beyond that meets the limit.
fn element_wrap(cpu: &Cpu, insn: &Insn) -> u64 {
    const ZEN_5: u32 = 0x1a;
    let is_evex = insn.raw.encoding() == EncodingKind::EVEX;
    if is_evex || (cpu.is_amd() && cpu.cpuid.family() >= ZEN_5) {
        u64::MAX
    } else {
        insn.address_mask()
    }
}

/// The offset and the bytes of each run of neighbouring elements that `mask` selects.
fn runs(
    wrap: u64,
    offset: u64,
    mut mask: u64,
    size: usize,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let longest = if offset > wrap - 64 { 1 } else { 64 };
    std::iter::from_fn(move || {
        let start = mask.trailing_zeros();
        let end = start + mask.checked_shr(start)?.trailing_ones().min(longest);
        mask &= u64::MAX.unbounded_shl(end);
        let bytes = start as usize * size..end as usize * size;
        Some((offset.wrapping_add(bytes.start as u64) & wrap, bytes))
    })
}

/// Reads the selected elements, and gives zero for the others.
pub(super) fn load(
    cpu: &mut Cpu,
    insn: &Insn,
    offset: u64,
    mask: u64,
    size: usize,
) -> Result<Value, Fault> {
    let wrap = element_wrap(cpu, insn);
    let mut value = [0; 64];
    for (at, bytes) in runs(wrap, offset, mask, size) {
        cpu.read_bytes(insn.segment, at, &mut value[bytes])?;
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
    let wrap = element_wrap(cpu, insn);
    for (at, bytes) in runs(wrap, offset, mask, size) {
        cpu.check_write(insn.segment, at, bytes.len())?;
    }
    for (at, bytes) in runs(wrap, offset, mask, size) {
        cpu.write_bytes(insn.segment, at, &value[bytes])?;
    }
    Ok(())
}

/// The mask that the top bits of a register's elements of `size` bytes make.
fn mask_in(cpu: &Cpu, register: Register, size: usize) -> u64 {
    signs(&read_register(cpu, register)[..register.size()], size)
}

fn store_at_rdi(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let raw = &insn.raw;
    let offset = cpu.state.gpr[gpr::RDI] & insn.address_mask();
    let mask = mask_in(cpu, raw.op2_register(), 1);
    if operand::uses_mmx(raw) {
        operand::enter_mmx(cpu);
    }
    // These older instructions fault for bytes that are not selected too.
    cpu.check_write(insn.segment, offset, raw.op1_register().size())?;
    let value = read_register(cpu, raw.op1_register());
    store(cpu, insn, offset, mask, 1, &value)
}

fn masked_move(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let raw = &insn.raw;
    let offset = cpu.offset(insn);
    let mask = mask_in(cpu, raw.op1_register(), size);
    if raw.op0_kind() == OpKind::Memory {
        let value = read_register(cpu, raw.op2_register());
        return store(cpu, insn, offset, mask, size, &value);
    }
    let value = load(cpu, insn, offset, mask, size)?;
    operand::write(cpu, insn, &value)
}

/// The offsets of the elements that a gather or scatter moves between memory and `data`.
pub(super) fn element_offsets(
    cpu: &Cpu,
    raw: &Instruction,
    data: Register,
) -> impl Iterator<Item = u64> + use<> {
    let raw = *raw;
    let registers = cpu.state.gpr;
    let indexes = read_register(cpu, raw.memory_index());
    let index_size = if raw.is_vsib64() { 8 } else { 4 };
    let count =
        (raw.memory_index().size() / index_size).min(data.size() / raw.memory_size().size());
    let operand = u32::from(raw.op0_kind() != OpKind::Memory);
    (0..count).filter_map(move |number| {
        raw.virtual_address(operand, number, |register, number, size| match register {
            _ if register.is_vector_register() => Some(element(&indexes, size, number)),
            _ if register.is_gpr() => Some(registers[register.number()]),
            _ => Some(0),
        })
    })
}

/// A fault leaves the elements before it loaded and their masks clear, so that the instruction can
/// be resumed.
fn gather(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let data = insn.raw.op0_register();
    let mask = insn.raw.op2_register();
    let size = insn.raw.memory_size().size();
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
