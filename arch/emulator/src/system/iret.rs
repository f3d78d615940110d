//! IRET, in every mode.

use vmm_x86::registers::gpr::RSP;
use vmm_x86::registers::rflags::{self, NT, VIF, VIP, VM};
use vmm_x86::segment::SegReg;
use vmm_x86::state::Mode;
use vmm_x86::tss;

use super::descriptor::{rpl, virtual_segment};
use super::task::Cause;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::stack::Stack;

pub(crate) fn iret(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    // Even an IRET that faults lets NMIs in again (SDM vol. 3, 6.7.1).
    cpu.state.nmi_blocked = false;
    let size = insn.size();
    let virtualized = cpu.uses_virtual_flags(size)?;
    if cpu.has_descriptors() && cpu.flag(NT) {
        if cpu.is_ia32e() {
            return Err(Fault::GP0);
        }
        let previous = cpu.load_system(cpu.state.tr.base, tss::PREVIOUS_TASK_LINK, 2)?;
        return cpu.switch_task(previous as u16, Cause::Return);
    }

    let cpl = cpu.state.cpl();
    let mut stack = cpu.stack();
    let offset = stack.pop(cpu, size)?;
    let selector = stack.pop(cpu, size)? as u16;
    let flags = stack.pop(cpu, size)?;
    if cpu.derived.mode == Mode::Protected && cpl == 0 && flags & VM != 0 {
        return enter_virtual_8086(cpu, stack, selector, offset, flags);
    }
    if virtualized {
        cpu.check_virtual_flags(flags)?;
    }
    let protected = cpu.has_descriptors();
    let code = if protected {
        cpu.return_segment(selector)?
    } else {
        cpu.real_segment(SegReg::Cs, selector)
    };
    let outward = protected && rpl(selector) != cpl;
    if outward || cpu.is_long() {
        stack = cpu.pop_stack(&mut stack, size, &code)?;
    }
    let rip = cpu.entry_point(&code, offset)?;

    cpu.load_flags(flags, size, virtualized);
    if protected && cpl == 0 && size != 2 {
        cpu.set_flags(VIF | VIP, flags);
    }
    cpu.enter(code, rip, &stack);
    if outward {
        cpu.drop_inner_segments();
    }
    Ok(())
}

fn enter_virtual_8086(
    cpu: &mut Cpu,
    mut stack: Stack,
    code: u16,
    offset: u64,
    flags: u64,
) -> Result<(), Fault> {
    let pointer = stack.pop(cpu, 4)?;
    let mut segments = [virtual_segment(code); 6];
    for register in [SegReg::Ss, SegReg::Es, SegReg::Ds, SegReg::Fs, SegReg::Gs] {
        let selector = stack.pop(cpu, 4)? as u16;
        segments[register as usize] = virtual_segment(selector);
    }
    cpu.state.segments = segments;
    cpu.state.gpr[RSP] = pointer;
    cpu.state.rip = offset & 0xffff;
    cpu.set_flags(rflags::DEFINED, flags);
    cpu.refresh();
    Ok(())
}
