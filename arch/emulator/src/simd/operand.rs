//! The checks that precede every SIMD instruction, and access to its operands.

use iced_x86::{EncodingKind, Instruction, MemorySize, Mnemonic, OpKind, Register};
use vmm_x86::fpu::{X87_SIZE, status};
use vmm_x86::registers::{cr0, cr4, xcr0};
use vmm_x86::state::Mode;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::Direction;
use crate::operand::mask;
use crate::x87;

/// An operand of any width, extended with zeros.
pub(super) type Value = [u8; 64];

/// AMD's MXCSR.MM, which lets arithmetic take operands that are not aligned.
pub(super) const MISALIGNED_MASK: u32 = 1 << 17;

/// The element with this index, among elements of `size` bytes.
#[inline]
pub(super) fn element(value: &[u8], size: usize, index: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes[..size].copy_from_slice(&value[index * size..][..size]);
    u64::from_le_bytes(bytes)
}

/// The value that holds an integer.
#[inline]
pub(super) fn scalar(integer: u64) -> Value {
    let mut value = [0; 64];
    value[..8].copy_from_slice(&integer.to_le_bytes());
    value
}

/// The top bits of a value's elements, that of the first element in bit 0.
pub(super) fn signs(value: &[u8], size: usize) -> u64 {
    value.chunks_exact(size).rev().fold(0, |bits, element| {
        bits << 1 | u64::from(element[size - 1] >> 7)
    })
}

/// The index of the last operand that is not an immediate.
#[inline]
pub(super) fn last(raw: &Instruction) -> u32 {
    let last = raw.op_count() - 1;
    last - u32::from(raw.op_kind(last) == OpKind::Immediate8)
}

/// An operand's size in bytes.
#[inline]
pub(super) fn size(raw: &Instruction, operand: u32) -> usize {
    if raw.op_kind(operand) == OpKind::Register {
        raw.op_register(operand).size()
    } else {
        raw.memory_size().size()
    }
}

/// Whether any operand is an MMX register.
#[inline]
pub(super) fn uses_mmx(raw: &Instruction) -> bool {
    raw.op0_register().is_mm() || raw.op1_register().is_mm() || raw.op2_register().is_mm()
}

/// Raises what the instruction's unit raises when it is switched off or has an error pending (SDM
/// vol. 2, 2.5).
#[inline]
pub(super) fn check_unit(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let raw = &insn.raw;
    match raw.encoding() {
        EncodingKind::Legacy if uses_mmx(raw) => {
            // Conversions belong to SSE even with their other operand in memory.
            let converts = matches!(
                raw.memory_size().element_type(),
                MemorySize::Float32 | MemorySize::Float64
            );
            if converts || raw.op0_register().is_xmm() || raw.op1_register().is_xmm() {
                check_sse(cpu)?;
            }
            check_mmx(cpu)
        }
        EncodingKind::Legacy => check_sse(cpu),
        EncodingKind::VEX => check_components(cpu, xcr0::SSE | xcr0::AVX),
        _ => check_components(cpu, xcr0::SSE | xcr0::AVX | xcr0::AVX512),
    }
}

pub(super) fn check_mmx(cpu: &mut Cpu) -> Result<(), Fault> {
    check_enabled(cpu, cpu.state.cr0 & cr0::EM == 0)?;
    x87::check_pending(cpu)
}

#[inline]
fn check_sse(cpu: &Cpu) -> Result<(), Fault> {
    check_enabled(
        cpu,
        cpu.state.cr0 & cr0::EM == 0 && cpu.state.cr4 & cr4::OSFXSR != 0,
    )
}

/// The check of instructions with a VEX or EVEX prefix, which need these bits of XCR0.
#[inline]
pub(super) fn check_components(cpu: &Cpu, components: u64) -> Result<(), Fault> {
    let state = &cpu.state;
    let protected = !matches!(state.mode(), Mode::Real | Mode::Virtual8086);
    check_enabled(
        cpu,
        protected && state.cr4 & cr4::OSXSAVE != 0 && state.xcr0 & components == components,
    )
}

#[inline]
pub(super) fn check_enabled(cpu: &Cpu, enabled: bool) -> Result<(), Fault> {
    if !enabled {
        return Err(Fault::UD);
    }
    if cpu.state.cr0 & cr0::TS != 0 {
        return Err(Fault::NM);
    }
    Ok(())
}

/// What every MMX instruction does to the x87 state: the stack's top is R0, and no register is
/// empty.
pub(super) fn enter_mmx(cpu: &mut Cpu) {
    cpu.state.fpu.fsw &= !status::TOP;
    cpu.state.fpu.ftw = 0xff;
}

/// The offset of the memory operand, once it has passed the instruction's alignment rule.
#[inline]
pub(super) fn aligned_offset(
    cpu: &mut Cpu,
    insn: &Insn,
    size: usize,
    direction: Direction,
) -> Result<u64, Fault> {
    let offset = cpu.offset(insn);
    if cpu.unchecked_linear(insn.segment, offset) & (size as u64 - 1) != 0 {
        check_misaligned(cpu, insn, offset, direction)?;
    }
    Ok(offset)
}

/// Raises #GP for a vector that must be aligned and is not.
pub(super) fn require_alignment(cpu: &Cpu, insn: &Insn, offset: u64) -> Result<(), Fault> {
    let size = insn.raw.memory_size().size() as u64;
    let linear = cpu.unchecked_linear(insn.segment, offset);
    let misaligned = size >= 16 && !linear.is_multiple_of(size);
    if misaligned && needs_alignment(cpu, &insn.raw) {
        Err(Fault::GP0)
    } else {
        Ok(())
    }
}

/// On Intel, only operands of up to 8 bytes are subject to #AC. AMD holds vectors to 16.
fn check_misaligned(
    cpu: &Cpu,
    insn: &Insn,
    offset: u64,
    direction: Direction,
) -> Result<(), Fault> {
    require_alignment(cpu, insn, offset)?;
    let size = insn.raw.memory_size().size();
    let linear = cpu.linear(insn.segment, offset, size, direction)?;
    if size < 16 || cpu.is_amd() {
        cpu.check_alignment(linear, size.min(16))
    } else {
        Ok(())
    }
}

fn needs_alignment(cpu: &Cpu, raw: &Instruction) -> bool {
    use Mnemonic::*;
    match raw.mnemonic() {
        Movaps | Movapd | Movdqa | Movntps | Movntpd | Movntdq | Movntdqa => true,
        Vmovaps | Vmovapd | Vmovdqa | Vmovdqa32 | Vmovdqa64 | Vmovntps | Vmovntpd | Vmovntdq
        | Vmovntdqa => true,
        Movups | Movupd | Movdqu | Lddqu => false,
        Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 | Pcmpistri | Pcmpistrm => false,
        Sha1msg1 | Sha1msg2 | Sha1nexte | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2
            if cpu.is_amd() =>
        {
            false
        }
        _ => raw.encoding() == EncodingKind::Legacy && cpu.state.fpu.mxcsr & MISALIGNED_MASK == 0,
    }
}

/// Reads a register or memory operand. A vector register comes whole, whatever width the
/// instruction names.
#[inline]
pub(super) fn read(cpu: &mut Cpu, insn: &Insn, operand: u32) -> Result<Value, Fault> {
    if insn.raw.op_kind(operand) == OpKind::Register {
        return Ok(read_register(cpu, insn.raw.op_register(operand)));
    }
    let mut value = [0; 64];
    let size = insn.raw.memory_size().size();
    let offset = aligned_offset(cpu, insn, size, Direction::Read)?;
    cpu.read_bytes(insn.segment, offset, &mut value[..size])?;
    Ok(value)
}

#[inline]
pub(super) fn read_register(cpu: &Cpu, register: Register) -> Value {
    let fpu = &cpu.state.fpu;
    let number = register.number();
    if register.is_vector_register() {
        fpu.vectors[number].0
    } else if register.is_mm() {
        scalar(element(&fpu.x87[number], 8, 0))
    } else if register.is_k() {
        scalar(fpu.opmasks[number])
    } else {
        scalar(cpu.state.gpr[number] & mask(register.size()))
    }
}

/// Writes as much of `value` as the first operand holds, which completes the instruction.
#[inline]
pub(super) fn write(cpu: &mut Cpu, insn: &Insn, value: &Value) -> Result<(), Fault> {
    if insn.raw.op0_kind() == OpKind::Register {
        write_register(cpu, insn, insn.raw.op0_register(), value);
    } else {
        let size = insn.raw.memory_size().size();
        let offset = aligned_offset(cpu, insn, size, Direction::Write)?;
        cpu.write_bytes(insn.segment, offset, &value[..size])?;
    }
    if uses_mmx(&insn.raw) {
        enter_mmx(cpu);
    }
    Ok(())
}

/// Writes a register. Only legacy encodings keep the rest of a vector register.
#[inline]
pub(super) fn write_register(cpu: &mut Cpu, insn: &Insn, register: Register, value: &Value) {
    let fpu = &mut cpu.state.fpu;
    let number = register.number();
    if register.is_vector_register() {
        let vector = &mut fpu.vectors[number].0;
        if insn.raw.encoding() == EncodingKind::Legacy {
            vector[..16].copy_from_slice(&value[..16]);
        } else {
            *vector = *value;
            vector[register.size()..].fill(0);
        }
    } else if register.is_mm() {
        fpu.x87[number][..8].copy_from_slice(&value[..8]);
        fpu.x87[number][8..X87_SIZE].fill(0xff);
    } else if register.is_k() {
        fpu.opmasks[number] = element(value, 8, 0);
    } else {
        cpu.state.gpr[number] = element(value, 8, 0) & mask(register.size());
    }
}
