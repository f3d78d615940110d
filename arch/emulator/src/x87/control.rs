//! The x87 control instructions.

use iced_x86::{Instruction, Mnemonic, OpKind};
use vmm_x86::fpu::{CONTROL_INITIAL, FpuState, X87_SIZE, status};
use vmm_x86::registers::{cr0, gpr};

use super::environment::{Environment, Format};
use super::{check_available, check_pending, normalize, operand_offset};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::memory::Direction;

/// The size of the largest image, FNSAVE's.
const LARGEST: usize = 108;

/// The decoder gives the waiting forms as two instructions, FWAIT and the form that does not wait.
pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match raw.mnemonic() {
        Wait => wait,
        Fneni | Fndisi | Fnsetpm => |cpu, _| check_available(cpu),
        Fninit => fninit,
        Fnclex => clear_exceptions,
        Fldcw => load_control_word,
        Fnstcw => |cpu, insn| store(cpu, insn, &cpu.state.fpu.fcw.to_le_bytes()),
        Fnstsw if raw.op0_kind() == OpKind::Register => status_word_to_ax,
        Fnstsw => |cpu, insn| store(cpu, insn, &cpu.state.fpu.fsw.to_le_bytes()),
        Fnstenv | Fnsave => save,
        Fldenv | Frstor => restore,
        _ => return None,
    })
}

fn wait(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::MP | cr0::TS) == cr0::MP | cr0::TS {
        Err(Fault::NM)
    } else {
        check_pending(cpu)
    }
}

fn fninit(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    check_available(cpu)?;
    initialize(&mut cpu.state.fpu);
    Ok(())
}

fn initialize(fpu: &mut FpuState) {
    fpu.fcw = CONTROL_INITIAL;
    fpu.fsw = 0;
    fpu.ftw = 0;
    fpu.fop = 0;
    fpu.fip = 0;
    fpu.fcs = 0;
    fpu.fdp = 0;
    fpu.fds = 0;
}

fn clear_exceptions(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    check_available(cpu)?;
    cpu.state.fpu.fsw &= !(status::EXCEPTIONS | status::SF | status::SUMMARY);
    Ok(())
}

fn status_word_to_ax(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    check_available(cpu)?;
    cpu.set_register(gpr::RAX, 2, cpu.state.fpu.fsw.into());
    Ok(())
}

fn store(cpu: &mut Cpu, insn: &Insn, image: &[u8]) -> Result<(), Fault> {
    check_available(cpu)?;
    let offset = operand_offset(cpu, insn, Direction::Write)?;
    let size = insn.raw.memory_size().size();
    cpu.write_bytes(insn.segment, offset, &image[..size])
}

fn load(cpu: &mut Cpu, insn: &Insn) -> Result<[u8; LARGEST], Fault> {
    check_available(cpu)?;
    check_pending(cpu)?;
    let offset = operand_offset(cpu, insn, Direction::Read)?;
    let mut image = [0; LARGEST];
    let size = insn.raw.memory_size().size();
    cpu.read_bytes(insn.segment, offset, &mut image[..size])?;
    Ok(image)
}

fn load_control_word(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let image = load(cpu, insn)?;
    cpu.state.fpu.fcw = u16::from_le_bytes([image[0], image[1]]);
    normalize(cpu);
    Ok(())
}

fn save(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let format = Format::of(cpu, insn);
    let fpu = &cpu.state.fpu;
    let mut image = [0; LARGEST];
    let (environment, stack) = image.split_at_mut(format.size());
    Environment::of(fpu, format).write(environment, format);
    for (st, slot) in stack.chunks_exact_mut(X87_SIZE).take(8).enumerate() {
        slot.copy_from_slice(&fpu.x87[(fpu.top() + st) % 8][..X87_SIZE]);
    }
    store(cpu, insn, &image)?;
    if insn.raw.mnemonic() == Mnemonic::Fnsave {
        initialize(&mut cpu.state.fpu);
    } else {
        cpu.state.fpu.fcw |= status::EXCEPTIONS;
        normalize(cpu);
    }
    Ok(())
}

fn restore(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let image = load(cpu, insn)?;
    let format = Format::of(cpu, insn);
    let fpu = &mut cpu.state.fpu;
    let (environment, stack) = image.split_at(format.size());
    Environment::read(environment, format).apply(fpu, format);
    if insn.raw.mnemonic() == Mnemonic::Frstor {
        for (st, slot) in stack.chunks_exact(X87_SIZE).take(8).enumerate() {
            fpu.x87[(fpu.top() + st) % 8][..X87_SIZE].copy_from_slice(slot);
        }
    }
    normalize(cpu);
    Ok(())
}
