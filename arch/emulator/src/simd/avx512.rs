//! The loads and stores of AVX-512, with their masks. Only the rescue path meets them: the software
//! engine does not offer AVX-512.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use vmm_x86::registers::xcr0;

use super::masked;
use super::moves::{self, chosen, copy_element, select};
use super::operand::{self, Value, check_unit, element, read, read_register, write};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::operand::sign_extend;

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match raw.mnemonic() {
        Vmovdqu8 => bind!(copy, 1),
        Vmovdqu16 => bind!(copy, 2),
        Vmovdqu32 | Vmovdqa32 | Vmovups | Vmovaps => bind!(copy, 4),
        Vmovdqu64 | Vmovdqa64 | Vmovupd | Vmovapd => bind!(copy, 8),
        Vmovss => bind!(copy_scalar, 4),
        Vmovsd => bind!(copy_scalar, 8),
        Vpbroadcastb => bind!(broadcast, 1, 1),
        Vpbroadcastw => bind!(broadcast, 2, 1),
        Vpbroadcastd | Vbroadcastss => bind!(broadcast, 4, 1),
        Vpbroadcastq | Vbroadcastsd => bind!(broadcast, 8, 1),
        Vbroadcastf32x2 | Vbroadcasti32x2 => bind!(broadcast, 4, 2),
        Vbroadcastf32x4 | Vbroadcasti32x4 => bind!(broadcast, 4, 4),
        Vbroadcastf32x8 | Vbroadcasti32x8 => bind!(broadcast, 4, 8),
        Vbroadcastf64x2 | Vbroadcasti64x2 => bind!(broadcast, 8, 2),
        Vbroadcastf64x4 | Vbroadcasti64x4 => bind!(broadcast, 8, 4),
        Vextractf32x4 | Vextracti32x4 | Vextractf32x8 | Vextracti32x8 => bind!(extract, 4),
        Vextractf64x2 | Vextracti64x2 | Vextractf64x4 | Vextracti64x4 => bind!(extract, 8),
        Vinsertf32x4 | Vinserti32x4 | Vinsertf32x8 | Vinserti32x8 => bind!(insert, 4),
        Vinsertf64x2 | Vinserti64x2 | Vinsertf64x4 | Vinserti64x4 => bind!(insert, 8),
        Vpcompressb => bind!(compress, 1),
        Vpcompressw => bind!(compress, 2),
        Vpcompressd | Vcompressps => bind!(compress, 4),
        Vpcompressq | Vcompresspd => bind!(compress, 8),
        Vpexpandb => bind!(expand, 1),
        Vpexpandw => bind!(expand, 2),
        Vpexpandd | Vexpandps => bind!(expand, 4),
        Vpexpandq | Vexpandpd => bind!(expand, 8),
        Vgatherdps | Vgatherdpd | Vgatherqps | Vgatherqpd | Vpgatherdd | Vpgatherdq
        | Vpgatherqd | Vpgatherqq | Vscatterdps | Vscatterdpd | Vscatterqps | Vscatterqpd
        | Vpscatterdd | Vpscatterdq | Vpscatterqd | Vpscatterqq => gather_or_scatter,
        Vmovsldup => bind!(duplicate, 4, 0),
        Vmovshdup => bind!(duplicate, 4, 1),
        Vmovddup => bind!(duplicate, 8, 0),
        // These take no mask, and do what their VEX forms do.
        Vmovd | Vmovq | Vmovlps | Vmovlpd | Vmovhps | Vmovhpd | Vmovlhps | Vmovhlps | Vmovntps
        | Vmovntpd | Vmovntdq | Vmovntdqa | Vpextrb | Vpextrw | Vpextrd | Vpextrq | Vextractps
        | Vpinsrb | Vpinsrw | Vpinsrd | Vpinsrq | Vinsertps => return moves::handler(raw),
        _ => return resize_handler(raw),
    })
}

/// How an element gets into another size.
#[derive(Clone, Copy)]
enum Fit {
    /// It is extended with zeros, or loses its upper bits.
    Plain,
    /// It keeps its signed value, or takes the nearest that fits.
    Signed,
    /// The same for its unsigned value.
    Unsigned,
}

fn resize_handler(raw: &Instruction) -> Option<Handler> {
    macro_rules! table {
        ($($from:literal $to:literal: $($fit:ident $mnemonic:ident),+;)*) => {
            match raw.mnemonic() {
                $($(Mnemonic::$mnemonic => Some(bind!(resize, $from, $to, Fit::$fit)),)+)*
                _ => None,
            }
        };
    }
    // The sizes of the source's and of the destination's elements.
    table! {
        1 2: Plain Vpmovzxbw, Signed Vpmovsxbw;
        1 4: Plain Vpmovzxbd, Signed Vpmovsxbd;
        1 8: Plain Vpmovzxbq, Signed Vpmovsxbq;
        2 4: Plain Vpmovzxwd, Signed Vpmovsxwd;
        2 8: Plain Vpmovzxwq, Signed Vpmovsxwq;
        4 8: Plain Vpmovzxdq, Signed Vpmovsxdq;
        2 1: Plain Vpmovwb, Signed Vpmovswb, Unsigned Vpmovuswb;
        4 1: Plain Vpmovdb, Signed Vpmovsdb, Unsigned Vpmovusdb;
        8 1: Plain Vpmovqb, Signed Vpmovsqb, Unsigned Vpmovusqb;
        4 2: Plain Vpmovdw, Signed Vpmovsdw, Unsigned Vpmovusdw;
        8 2: Plain Vpmovqw, Signed Vpmovsqw, Unsigned Vpmovusqw;
        8 4: Plain Vpmovqd, Signed Vpmovsqd, Unsigned Vpmovusqd;
    }
}

pub(super) fn opmask_handler(raw: &Instruction) -> Option<Handler> {
    Some(match raw.mnemonic() {
        Mnemonic::Kmovb => bind!(copy_opmask, 1),
        Mnemonic::Kmovw => bind!(copy_opmask, 2),
        Mnemonic::Kmovd => bind!(copy_opmask, 4),
        Mnemonic::Kmovq => bind!(copy_opmask, 8),
        _ => return None,
    })
}

fn copy_opmask(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    operand::check_components(cpu, xcr0::SSE | xcr0::AVX | xcr0::AVX512)?;
    let value = read(cpu, insn, 1)?;
    write(cpu, insn, &operand::scalar(element(&value, size, 0)))
}

fn low_bits(count: usize) -> u64 {
    !u64::MAX.unbounded_shl(count as u32)
}

/// The elements of the destination that an instruction writes.
struct Selection {
    mask: u64,
    size: usize,
    count: usize,
}

impl Selection {
    /// Checks that the instruction may run, and reads its mask for `bytes` bytes of elements.
    fn new(cpu: &mut Cpu, insn: &Insn, size: usize, bytes: usize) -> Result<Self, Fault> {
        check_unit(cpu, insn)?;
        let mask = match insn.raw.op_mask() {
            Register::None => u64::MAX,
            register => cpu.state.fpu.opmasks[register.number()],
        };
        Ok(Self {
            mask: mask & low_bits(bytes / size),
            size,
            count: bytes / size,
        })
    }

    fn of_destination(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<Self, Fault> {
        Self::new(cpu, insn, size, operand::size(&insn.raw, 0))
    }

    fn indexes(&self) -> impl Iterator<Item = usize> {
        (0..self.count).filter(|index| self.mask >> index & 1 != 0)
    }

    /// The offset of the memory operand, of which `needed` selects the elements that are touched.
    fn offset(cpu: &mut Cpu, insn: &Insn, needed: u64) -> Result<u64, Fault> {
        let offset = cpu.offset(insn);
        if needed != 0 {
            operand::require_alignment(cpu, insn, offset)?;
        }
        Ok(offset)
    }

    /// Reads the last operand, or at least the elements in `needed`.
    fn read(&self, cpu: &mut Cpu, insn: &Insn, needed: u64) -> Result<Value, Fault> {
        let last = operand::last(&insn.raw);
        if insn.raw.op_kind(last) == OpKind::Register {
            return read(cpu, insn, last);
        }
        let offset = Self::offset(cpu, insn, needed)?;
        masked::load(cpu, insn, offset, needed, self.size)
    }

    /// Writes the selected elements of `value`. In a register, the others are kept or zeroed.
    fn write(&self, cpu: &mut Cpu, insn: &Insn, value: &Value) -> Result<(), Fault> {
        if insn.raw.op0_kind() == OpKind::Memory {
            let offset = Self::offset(cpu, insn, self.mask)?;
            return masked::store(cpu, insn, offset, self.mask, self.size, value);
        }
        let old = if insn.raw.zeroing_masking() {
            [0; 64]
        } else {
            read_register(cpu, insn.raw.op0_register())
        };
        let mut result = *value;
        let skipped = (0..self.count).filter(|index| self.mask >> index & 1 == 0);
        for index in skipped {
            copy_element(&mut result, index, &old, index, self.size);
        }
        write(cpu, insn, &result)
    }
}

fn copy(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let value = selection.read(cpu, insn, selection.mask)?;
    selection.write(cpu, insn, &value)
}

fn copy_scalar(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::new(cpu, insn, size, size)?;
    let mut value = if insn.raw.op_count() == 3 {
        read(cpu, insn, 1)?
    } else {
        [0; 64]
    };
    let source = selection.read(cpu, insn, selection.mask)?;
    copy_element(&mut value, 0, &source, 0, size);
    selection.write(cpu, insn, &value)
}

/// Widens or narrows elements from one size in bytes to another.
fn resize(cpu: &mut Cpu, insn: &Insn, from: usize, to: usize, fit: Fit) -> Result<(), Fault> {
    let wider_operand = if from > to { 1 } else { 0 };
    let count = operand::size(&insn.raw, wider_operand) / from.max(to);
    let selection = Selection::new(cpu, insn, to, count * to)?;
    let of_source = Selection {
        size: from,
        ..selection
    };
    let source = of_source.read(cpu, insn, selection.mask)?;
    let mut value = [0; 64];
    let greatest = low_bits(8 * to);
    for index in selection.indexes() {
        let number = element(&source, from, index);
        let limit = (greatest >> 1).cast_signed();
        let number = match fit {
            Fit::Plain => number,
            Fit::Signed => sign_extend(number, from)
                .clamp(!limit, limit)
                .cast_unsigned(),
            Fit::Unsigned => number.min(greatest),
        };
        copy_element(&mut value, index, &operand::scalar(number), 0, to);
    }
    selection.write(cpu, insn, &value)
}

/// Fills each pair of elements with its even or its odd one. The mask suppresses no fault.
fn duplicate(cpu: &mut Cpu, insn: &Insn, size: usize, odd: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let source = read(cpu, insn, 1)?;
    let value = select(&source, size, selection.count, |index| index & !1 | odd);
    selection.write(cpu, insn, &value)
}

/// Repeats a group of `period` elements.
fn broadcast(cpu: &mut Cpu, insn: &Insn, size: usize, period: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let needed = selection
        .indexes()
        .fold(0, |needed, index| needed | 1 << (index % period));
    let source = selection.read(cpu, insn, needed)?;
    let value = select(&source, size, selection.count, |index| index % period);
    selection.write(cpu, insn, &value)
}

/// The masks of VEXTRACT and VINSERT suppress no fault.
fn extract(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let part = operand::size(&insn.raw, 0);
    if insn.raw.op0_kind() == OpKind::Memory {
        cpu.check_write(insn.segment, cpu.offset(insn), part)?;
    }
    let source = read(cpu, insn, 1)?;
    let value = select(&source, part, 1, |_| chosen(insn, 1, part));
    selection.write(cpu, insn, &value)
}

fn insert(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let part = operand::size(&insn.raw, 2);
    let mut value = read(cpu, insn, 1)?;
    let source = read(cpu, insn, 2)?;
    copy_element(&mut value, chosen(insn, 0, part), &source, 0, part);
    selection.write(cpu, insn, &value)
}

fn compress(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let source = read(cpu, insn, 1)?;
    let mut value = [0; 64];
    for (to, from) in selection.indexes().enumerate() {
        copy_element(&mut value, to, &source, from, size);
    }
    let packed = Selection {
        mask: low_bits(selection.indexes().count()),
        ..selection
    };
    packed.write(cpu, insn, &value)
}

fn expand(cpu: &mut Cpu, insn: &Insn, size: usize) -> Result<(), Fault> {
    let selection = Selection::of_destination(cpu, insn, size)?;
    let source = selection.read(cpu, insn, low_bits(selection.indexes().count()))?;
    let mut value = [0; 64];
    for (from, to) in selection.indexes().enumerate() {
        copy_element(&mut value, to, &source, from, size);
    }
    selection.write(cpu, insn, &value)
}

/// A fault leaves the elements before it moved and their mask bits clear, so that the instruction
/// can be resumed.
fn gather_or_scatter(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    check_unit(cpu, insn)?;
    let raw = &insn.raw;
    let scatters = insn.raw.op0_kind() == OpKind::Memory;
    let data = raw.op_register(scatters.into());
    let mask = raw.op_mask().number();
    let size = raw.memory_size().size();
    let mut end = 0;
    for (index, offset) in masked::element_offsets(cpu, raw, data).enumerate() {
        end += size;
        if cpu.state.fpu.opmasks[mask] >> index & 1 == 0 {
            continue;
        }
        if scatters {
            let value = select(&read_register(cpu, data), size, 1, |_| index);
            masked::store(cpu, insn, offset, 1, size, &value)?;
        } else {
            let loaded = masked::load(cpu, insn, offset, 1, size)?;
            let register = &mut cpu.state.fpu.vectors[data.number()].0;
            copy_element(register, index, &loaded, 0, size);
        }
        cpu.state.fpu.opmasks[mask] &= !(1 << index);
    }
    if !scatters {
        cpu.state.fpu.vectors[data.number()].0[end..].fill(0);
    }
    cpu.state.fpu.opmasks[mask] = 0;
    Ok(())
}
