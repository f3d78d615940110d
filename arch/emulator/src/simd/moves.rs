//! Instructions that only move data: loads, stores, insertions, extractions, broadcasts and
//! permutations across lanes.

use iced_x86::{Instruction, Mnemonic, OpKind};

use super::operand::{self, Value, check_unit, element, last, read, write};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let stores = raw.op0_kind() == OpKind::Memory;
    let in_memory = stores || raw.op1_kind() == OpKind::Memory;
    Some(match raw.mnemonic() {
        Movaps | Movapd | Movups | Movupd | Movdqa | Movdqu | Lddqu | Movntps | Movntpd
        | Movntdq | Movntdqa | Movntq | Vmovaps | Vmovapd | Vmovups | Vmovupd | Vmovdqa
        | Vmovdqu | Vlddqu | Vmovntps | Vmovntpd | Vmovntdq | Vmovntdqa | Movd | Vmovd
        | Movq2dq | Movdq2q => copy,
        Movq | Vmovq => bind!(extract_at, 8, 0),
        Movss | Movsd | Vmovss | Vmovsd if in_memory => copy,
        Movlps | Movlpd | Vmovlps | Vmovlpd if stores => copy,
        Movhps | Movhpd | Vmovhps | Vmovhpd if stores => bind!(extract_at, 8, 1),
        Movss | Vmovss => bind!(insert_at, 4, 0, 0),
        Movsd | Vmovsd | Movlps | Movlpd | Vmovlps | Vmovlpd => bind!(insert_at, 8, 0, 0),
        Movhps | Movhpd | Vmovhps | Vmovhpd | Movlhps | Vmovlhps => bind!(insert_at, 8, 0, 1),
        Movhlps | Vmovhlps => bind!(insert_at, 8, 1, 0),
        Pextrb | Vpextrb => bind!(extract, 1),
        Pextrw | Vpextrw => bind!(extract, 2),
        Pextrd | Vpextrd | Extractps | Vextractps => bind!(extract, 4),
        Pextrq | Vpextrq => bind!(extract, 8),
        Vextractf128 | Vextracti128 => bind!(extract, 16),
        Pinsrb | Vpinsrb => bind!(insert, 1),
        Pinsrw | Vpinsrw => bind!(insert, 2),
        Pinsrd | Vpinsrd => bind!(insert, 4),
        Pinsrq | Vpinsrq => bind!(insert, 8),
        Vinsertf128 | Vinserti128 => bind!(insert, 16),
        Insertps | Vinsertps => insertps,
        Pmovmskb | Vpmovmskb => bind!(gather_signs, 1),
        Movmskps | Vmovmskps => bind!(gather_signs, 4),
        Movmskpd | Vmovmskpd => bind!(gather_signs, 8),
        Vpbroadcastb => bind!(broadcast, 1),
        Vpbroadcastw => bind!(broadcast, 2),
        Vpbroadcastd | Vbroadcastss => bind!(broadcast, 4),
        Vpbroadcastq | Vbroadcastsd => bind!(broadcast, 8),
        Vbroadcastf128 | Vbroadcasti128 => bind!(broadcast, 16),
        Vpermd | Vpermps => permute_doublewords,
        Vpermq | Vpermpd => permute_quadwords,
        Vperm2f128 | Vperm2i128 => permute_lanes,
        Vzeroupper => bind!(zero_from, 16),
        Vzeroall => bind!(zero_from, 0),
        Emms => emms,
        _ => return None,
    })
}

/// Copies element `from` of one value to element `to` of another.
#[inline]
pub(super) fn copy_element(
    target: &mut Value,
    to: usize,
    source: &Value,
    from: usize,
    size: usize,
) {
    target[to * size..][..size].copy_from_slice(&source[from * size..][..size]);
}

fn copy(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let value = read(cpu, insn, 1)?;
    write(cpu, insn, &value)
}

/// Makes the result from the last two operands, of which the first must not be in memory unless
/// `change` ignores it.
#[inline]
fn combine(
    cpu: &mut Cpu,
    insn: &Insn,
    change: impl FnOnce(&Value, &Value) -> Value,
) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let last = last(&insn.raw);
    let first = if insn.raw.op_kind(last - 1) == OpKind::Register {
        read(cpu, insn, last - 1)?
    } else {
        [0; 64]
    };
    let second = read(cpu, insn, last)?;
    write(cpu, insn, &change(&first, &second))
}

/// The value whose first `count` elements are those of `source` that `choose` names.
#[inline]
pub(super) fn select(
    source: &Value,
    size: usize,
    count: usize,
    choose: impl Fn(usize) -> usize,
) -> Value {
    let mut value = [0; 64];
    for to in 0..count {
        copy_element(&mut value, to, source, choose(to), size);
    }
    value
}

/// The element of a vector operand that the immediate names.
pub(super) fn chosen(insn: &Insn, operand: u32, size: usize) -> usize {
    usize::from(insn.raw.immediate8()) % (operand::size(&insn.raw, operand) / size)
}

fn extract(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    extract_at(cpu, insn, size, chosen(insn, 1, size))
}

fn extract_at(cpu: &mut Cpu, insn: &Insn, size: usize, from: usize) -> Result<(), Fault> {
    combine(cpu, insn, |_, source| select(source, size, 1, |_| from))
}

fn insert(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    insert_at(cpu, insn, size, 0, chosen(insn, 0, size))
}

fn insert_at(cpu: &mut Cpu, insn: &Insn, size: usize, from: usize, to: usize) -> Result<(), Fault> {
    combine(cpu, insn, |&(mut value), source| {
        copy_element(&mut value, to, source, from, size);
        value
    })
}

fn insertps(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let control = usize::from(insn.raw.immediate8());
    let from = if insn.raw.op_kind(last(&insn.raw)) == OpKind::Register {
        control >> 6
    } else {
        0
    };
    combine(cpu, insn, |&(mut value), source| {
        let to = control >> 4 & 3;
        copy_element(&mut value, to, source, from, 4);
        for index in 0..4 {
            let zeroed = control >> index & 1 != 0;
            if zeroed {
                value[4 * index..][..4].fill(0);
            }
        }
        value
    })
}

fn gather_signs(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    combine(cpu, insn, |_, source| {
        operand::scalar(operand::signs(&source[..operand::size(&insn.raw, 1)], size))
    })
}

fn broadcast(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    combine(cpu, insn, |_, source| {
        select(source, size, 32 / size, |_| 0)
    })
}

fn permute_doublewords(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    combine(cpu, insn, |indexes, source| {
        select(source, 4, 8, |to| element(indexes, 4, to) as usize % 8)
    })
}

fn permute_quadwords(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    combine(cpu, insn, |_, source| {
        select(source, 8, 4, |to| {
            usize::from(insn.raw.immediate8()) >> (2 * to) & 3
        })
    })
}

fn permute_lanes(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    // The bits of the immediate's half for each lane.
    const UPPER_LANE: usize = 1;
    const SECOND_SOURCE: usize = 2;
    const ZERO: usize = 8;
    combine(cpu, insn, |first, second| {
        let mut value = [0; 64];
        for to in 0..2 {
            let control = usize::from(insn.raw.immediate8()) >> (4 * to);
            if control & ZERO == 0 {
                let source = if control & SECOND_SOURCE == 0 {
                    first
                } else {
                    second
                };
                copy_element(&mut value, to, source, control & UPPER_LANE, 16);
            }
        }
        value
    })
}

/// How many vector registers an instruction without EVEX can name in this mode.
pub(super) fn visible_registers(cpu: &Cpu) -> usize {
    if cpu.state.code_bits() == 64 { 16 } else { 8 }
}

fn zero_from(cpu: &mut Cpu, insn: &Insn, byte: usize) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let count = visible_registers(cpu);
    for vector in &mut cpu.state.fpu.vectors[..count] {
        vector.0[byte..].fill(0);
    }
    Ok(())
}

fn emms(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    operand::check_mmx(cpu)?;
    operand::enter_mmx(cpu);
    cpu.state.fpu.ftw = 0;
    Ok(())
}
