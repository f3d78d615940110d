//! The x87 unit (SDM vol. 1, chapter 8).
//!
//! Every instruction that computes runs on the host's unit, on a copy of the guest's whole stack
//! and under its control word. The control instructions are plain Rust.

mod control;
mod environment;
mod host;

use iced_x86::{CpuidFeature, Instruction, MemorySize, Mnemonic, OpKind};
use vmm_x86::cpuid::Feature;
use vmm_x86::exception;
use vmm_x86::fpu::{OPCODE_MASK, status};
use vmm_x86::registers::{cr0, rflags};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::memory::Direction;

// The values in the full tag word, which has two bits for each register.
const TAG_VALID: u16 = 0;
const TAG_ZERO: u16 = 1;
const TAG_SPECIAL: u16 = 2;
const TAG_EMPTY: u16 = 3;

/// The handler of an x87 instruction or of FWAIT.
pub(crate) fn handler(raw: &Instruction) -> Option<Handler> {
    use CpuidFeature::{FPU, FPU287, FPU387};
    let is_x87 = raw
        .cpuid_features()
        .iter()
        .any(|feature| matches!(feature, FPU | FPU287 | FPU387));
    control::handler(raw).or(is_x87.then_some(compute))
}

fn check_available(cpu: &Cpu) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::EM | cr0::TS) == 0 {
        Ok(())
    } else {
        Err(Fault::NM)
    }
}

/// Reports the unmasked exception of an earlier instruction, as every waiting instruction does.
///
/// Without CR0.NE it goes to the interrupt controller, and the instruction runs as if IGNNE# were
/// asserted.
pub(crate) fn check_pending(cpu: &mut Cpu) -> Result<(), Fault> {
    if cpu.state.fpu.fsw & !cpu.state.fpu.fcw & status::EXCEPTIONS != 0 {
        if cpu.state.cr0 & cr0::NE != 0 {
            return Err(Fault::new(exception::MF));
        }
        cpu.platform.fpu_error();
    }
    Ok(())
}

/// Sets the bits that software cannot choose, after it has loaded the control word, status word or
/// pointers.
pub(crate) fn normalize(cpu: &mut Cpu) {
    const WRITABLE: u16 = 0x1f3f;
    const FIXED: u16 = 0x40;
    let fpu = &mut cpu.state.fpu;
    fpu.fcw = fpu.fcw & WRITABLE | FIXED;
    let pending = fpu.fsw & !fpu.fcw & status::EXCEPTIONS != 0;
    if pending {
        fpu.fsw |= status::SUMMARY;
    } else {
        fpu.fsw &= !status::SUMMARY;
    }
    if cpu.cpuid.has(Feature::ZeroFcsFds) {
        fpu.fcs = 0;
        fpu.fds = 0;
    }
}

/// The abridged form of a full tag word.
fn abridge(tags: u16) -> u8 {
    let mut abridged = 0;
    for register in 0..8 {
        let tag = tags >> (2 * register) & 3;
        if tag != TAG_EMPTY {
            abridged |= 1 << register;
        }
    }
    abridged
}

/// The offset of the memory operand, once it has passed the alignment check (SDM vol. 3, table
/// 6-7).
fn operand_offset(cpu: &mut Cpu, insn: &Insn, direction: Direction) -> Result<u64, Fault> {
    let offset = cpu.offset(insn);
    let size = insn.raw.memory_size();
    let alignment = match size {
        MemorySize::FpuEnv14 | MemorySize::FpuState94 => 2,
        MemorySize::FpuEnv28 | MemorySize::FpuState108 => 4,
        _ => size.size().min(8),
    };
    let linear = cpu.linear(insn.segment, offset, size.size(), direction)?;
    cpu.check_alignment(linear, alignment)?;
    Ok(offset)
}

fn compute(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    use Mnemonic::{Fbstp, Fist, Fistp, Fisttp, Fst, Fstp};
    check_available(cpu)?;
    check_pending(cpu)?;
    let raw = &insn.raw;
    let in_memory = raw.op_count() == 1 && raw.op0_kind() == OpKind::Memory;
    let stores = in_memory && matches!(raw.mnemonic(), Fst | Fstp | Fist | Fistp | Fisttp | Fbstp);
    let direction = if stores {
        Direction::Write
    } else {
        Direction::Read
    };
    let mut memory = [0; 16];
    let size = raw.memory_size().size();
    let offset = if in_memory {
        operand_offset(cpu, insn, direction)?
    } else {
        0
    };
    if stores {
        cpu.check_write(insn.segment, offset, size)?;
    } else if in_memory {
        cpu.read_bytes(insn.segment, offset, &mut memory[..size])?;
    }

    let outcome = host::run(
        &cpu.state.fpu,
        insn.x87_opcode,
        cpu.state.rflags,
        &mut memory,
    );
    // Of the unmasked exceptions, only an inexact result is still stored.
    if stores && outcome.unmasked & !status::PE == 0 {
        cpu.write_bytes(insn.segment, offset, &memory[..size])?;
    }
    outcome.commit(&mut cpu.state.fpu);
    cpu.state.rflags = cpu.state.rflags & !rflags::STATUS | outcome.rflags;

    let state = &mut cpu.state;
    state.fpu.fop = insn.x87_opcode & OPCODE_MASK;
    let start = state.rip.wrapping_sub(raw.len() as u64);
    state.fpu.fip = match state.code_bits() {
        64 => start,
        _ => start & 0xffff_ffff,
    };
    state.fpu.fcs = state[SegReg::Cs].selector;
    if in_memory && (outcome.unmasked != 0 || !cpu.cpuid.has(Feature::FdpExceptionOnly)) {
        state.fpu.fdp = offset;
        state.fpu.fds = state[insn.segment].selector;
    }
    normalize(cpu);
    Ok(())
}
