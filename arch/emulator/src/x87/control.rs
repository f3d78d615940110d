//! The x87 control instructions, and the images of the environment (SDM vol. 1, 8.1.10).

use iced_x86::{Instruction, MemorySize, Mnemonic, OpKind};
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{cr0, gpr};
use vmm_x86::state::Mode;

use super::{
    CONTROL_INITIAL, abridge, check_available, check_pending, normalize, operand_offset, status,
};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

/// The size of the largest image, FNSAVE's.
const LARGEST: usize = 108;

/// The decoder gives the waiting forms as two instructions, FWAIT and the form that does not wait.
pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match raw.mnemonic() {
        Wait => wait,
        Fneni | Fndisi | Fnsetpm => |cpu, _| check_available(cpu),
        Fninit => |cpu, _| check_available(cpu).map(|()| initialize(&mut cpu.state.fpu)),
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

fn initialize(fpu: &mut FpuState) {
    (fpu.fcw, fpu.fsw, fpu.ftw) = (CONTROL_INITIAL, 0, 0);
    (fpu.fop, fpu.fip, fpu.fcs, fpu.fdp, fpu.fds) = (0, 0, 0, 0, 0);
}

fn clear_exceptions(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    check_available(cpu)?;
    cpu.state.fpu.fsw &= !(status::EXCEPTIONS | status::SF | status::ES | status::B);
    Ok(())
}

fn status_word_to_ax(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    check_available(cpu)?;
    cpu.state.gpr[gpr::RAX] = cpu.state.gpr[gpr::RAX] & !0xffff | u64::from(cpu.state.fpu.fsw);
    Ok(())
}

fn store(cpu: &mut Cpu, insn: &Insn, image: &[u8]) -> Result<(), Fault> {
    check_available(cpu)?;
    let offset = operand_offset(cpu, insn, true)?;
    cpu.write_bytes(
        insn.segment,
        offset,
        &image[..insn.raw.memory_size().size()],
    )
}

fn load(cpu: &mut Cpu, insn: &Insn) -> Result<[u8; LARGEST], Fault> {
    check_available(cpu)?;
    check_pending(cpu)?;
    let (offset, mut image) = (operand_offset(cpu, insn, false)?, [0; LARGEST]);
    cpu.read_bytes(
        insn.segment,
        offset,
        &mut image[..insn.raw.memory_size().size()],
    )?;
    Ok(image)
}

fn load_control_word(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let image = load(cpu, insn)?;
    cpu.state.fpu.fcw = u16::from_le_bytes([image[0], image[1]]);
    normalize(cpu);
    Ok(())
}

/// The size of each of the environment's seven fields, and whether its pointers are linear addresses.
fn format(cpu: &Cpu, insn: &Insn) -> (usize, bool) {
    let narrow = matches!(
        insn.raw.memory_size(),
        MemorySize::FpuEnv14 | MemorySize::FpuState94
    );
    (
        if narrow { 2 } else { 4 },
        matches!(cpu.state.mode(), Mode::Real | Mode::Virtual8086),
    )
}

/// The tag word, in which a register that is not empty is valid (0), zero (1) or special (2).
fn full_tags(fpu: &FpuState) -> u16 {
    fpu.x87
        .iter()
        .enumerate()
        .fold(0, |tags, (number, &register)| {
            let bits = u128::from_le_bytes(register);
            let tag = match ((bits >> 64) as u16 & 0x7fff, bits as u64) {
                _ if fpu.ftw >> number & 1 == 0 => 3,
                (0, 0) => 1,
                (1..0x7fff, 0x8000_0000_0000_0000..) => 0,
                _ => 2,
            };
            tags | tag << (2 * number)
        })
}

fn save(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    const RESERVED: u32 = 0xffff_0000;
    let ((size, linear), fpu) = (format(cpu, insn), &cpu.state.fpu);
    let word = |value: u16| RESERVED | u32::from(value);
    let pointers = if linear {
        let split = |offset: u64, selector: u16| {
            let address = (offset as u32).wrapping_add(u32::from(selector) << 4);
            (word(address as u16), address >> 16 << 12)
        };
        let (code, data) = (split(fpu.fip, fpu.fcs), split(fpu.fdp, fpu.fds));
        [code.0, code.1 | u32::from(fpu.fop), data.0, data.1]
    } else {
        [
            fpu.fip as u32,
            u32::from(fpu.fop) << 16 | u32::from(fpu.fcs),
            fpu.fdp as u32,
            word(fpu.fds),
        ]
    };
    let mut image = [0; LARGEST];
    let (environment, stack) = image.split_at_mut(7 * size);
    let fields = [fpu.fcw, fpu.fsw, full_tags(fpu)]
        .map(word)
        .into_iter()
        .chain(pointers);
    for (slot, field) in environment.chunks_exact_mut(size).zip(fields) {
        slot.copy_from_slice(&field.to_le_bytes()[..size]);
    }
    for (st, slot) in stack.chunks_exact_mut(10).take(8).enumerate() {
        slot.copy_from_slice(&fpu.x87[(fpu.top() + st) % 8][..10]);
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
    let ((size, linear), fpu) = (format(cpu, insn), &mut cpu.state.fpu);
    let [control, status, tags, code, code_high, data, data_high] = std::array::from_fn(|field| {
        image[field * size..][..size]
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u64::from(byte))
    });
    (fpu.fcw, fpu.fsw, fpu.ftw) = (control as u16, status as u16, abridge(tags as u16));
    if linear {
        let join = |low: u64, high: u64| (high >> 12 & 0xffff) << 16 | low & 0xffff;
        (fpu.fip, fpu.fcs, fpu.fdp, fpu.fds) = (join(code, code_high), 0, join(data, data_high), 0);
        fpu.fop = code_high as u16 & 0x7ff;
    } else {
        (fpu.fip, fpu.fcs, fpu.fdp, fpu.fds) = (code, code_high as u16, data, data_high as u16);
        fpu.fop = (code_high >> 16) as u16 & 0x7ff;
    }
    if insn.raw.mnemonic() == Mnemonic::Frstor {
        for (st, slot) in image[7 * size..].chunks_exact(10).take(8).enumerate() {
            fpu.x87[(fpu.top() + st) % 8][..10].copy_from_slice(slot);
        }
    }
    normalize(cpu);
    Ok(())
}
