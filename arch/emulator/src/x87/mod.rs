//! The x87 unit (SDM vol. 1, chapter 8).
//!
//! Every instruction that computes runs on the host's unit, on a copy of the guest's whole stack and under its
//! control word. The control instructions are plain Rust.

mod control;
mod host;

use iced_x86::{CpuidFeature, Instruction, MemorySize, Mnemonic, OpKind};
use vmm_x86::cpuid::Feature;
use vmm_x86::exception;
use vmm_x86::registers::{cr0, rflags};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

/// The bits of the status word.
pub(crate) mod status {
    pub const EXCEPTIONS: u16 = 0x3f;
    pub const PE: u16 = 1 << 5;
    pub const SF: u16 = 1 << 6;
    pub const ES: u16 = 1 << 7;
    pub const TOP: u16 = 7 << 11;
    pub const B: u16 = 1 << 15;
}

/// The control word after FNINIT.
pub(crate) const CONTROL_INITIAL: u16 = 0x37f;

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
/// Without CR0.NE it goes to the interrupt controller, and the instruction runs as if IGNNE# were asserted.
pub(crate) fn check_pending(cpu: &mut Cpu) -> Result<(), Fault> {
    if cpu.state.fpu.fsw & !cpu.state.fpu.fcw & status::EXCEPTIONS != 0 {
        if cpu.state.cr0 & cr0::NE != 0 {
            return Err(Fault::new(exception::MF));
        }
        cpu.platform.fpu_error();
    }
    Ok(())
}

/// Sets the bits that software cannot choose, after it has loaded the control word, status word or pointers.
pub(crate) fn normalize(cpu: &mut Cpu) {
    const WRITABLE: u16 = 0x1f3f;
    const FIXED: u16 = 0x40;
    const SUMMARY: u16 = status::ES | status::B;
    let fpu = &mut cpu.state.fpu;
    fpu.fcw = fpu.fcw & WRITABLE | FIXED;
    fpu.fsw = fpu.fsw & !SUMMARY
        | if fpu.fsw & !fpu.fcw & status::EXCEPTIONS != 0 {
            SUMMARY
        } else {
            0
        };
    if cpu.cpuid.has(Feature::ZeroFcsFds) {
        (fpu.fcs, fpu.fds) = (0, 0);
    }
}

/// The abridged form of a full tag word.
fn abridge(tags: u16) -> u8 {
    (0..8)
        .filter(|register| tags >> (2 * register) & 3 != 3)
        .fold(0, |bits, register| bits | 1 << register)
}

/// The offset of the memory operand, once it has passed the alignment check (SDM vol. 3, table 6-7).
fn operand_offset(cpu: &mut Cpu, insn: &Insn, write: bool) -> Result<u64, Fault> {
    let (offset, size) = (cpu.offset(insn), insn.raw.memory_size());
    let alignment = match size {
        MemorySize::FpuEnv14 | MemorySize::FpuState94 => 2,
        MemorySize::FpuEnv28 | MemorySize::FpuState108 => 4,
        _ => size.size().min(8),
    };
    let linear = cpu.linear(insn.segment, offset, size.size(), write)?;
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
    let (mut memory, size) = ([0; 16], raw.memory_size().size());
    let offset = if in_memory {
        operand_offset(cpu, insn, stores)?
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
    state.fpu.fop = insn.x87_opcode & 0x7ff;
    state.fpu.fip =
        state.rip.wrapping_sub(raw.len() as u64) & u64::MAX >> (64 - state.code_bits().max(32));
    state.fpu.fcs = state[SegReg::Cs].selector;
    if in_memory && (outcome.unmasked != 0 || !cpu.cpuid.has(Feature::FdpExceptionOnly)) {
        (state.fpu.fdp, state.fpu.fds) = (offset, state[insn.segment].selector);
    }
    normalize(cpu);
    Ok(())
}
