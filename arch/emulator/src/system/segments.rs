//! Instructions that load and store segment registers.

use iced_x86::Mnemonic as M;
use vmm_x86::exception::GP;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::gpr::RSP;
use vmm_x86::registers::{cr4, rflags};
use vmm_x86::segment::SegReg;
use vmm_x86::segment::selector::RPL;
use vmm_x86::state::InterruptShadow;

use super::descriptor::rpl;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

fn named(insn: &Insn, operand: usize) -> SegReg {
    SegReg::ALL[usize::from(insn.operands[operand]) % SegReg::ALL.len()]
}

impl Cpu {
    fn load_segment(&mut self, register: SegReg, selector: u16) -> Result<(), Fault> {
        self.state[register] = match register {
            _ if !self.has_descriptors() => self.real_segment(register, selector),
            SegReg::Ss => self.stack_segment(selector, self.state.cpl(), self.is_long(), GP)?,
            _ => self.data_segment(selector, self.state.cpl(), GP)?,
        };
        Ok(())
    }

    /// Loads a segment register as MOV and POP do.
    fn move_to_segment(&mut self, register: SegReg, selector: u16) -> Result<(), Fault> {
        self.load_segment(register, selector)?;
        if register == SegReg::Ss {
            self.state.interrupt_shadow = InterruptShadow::MovSs;
            self.leave_block = true;
        }
        Ok(())
    }

    /// Reads a far pointer with an offset of `size` bytes from the memory operand.
    pub(super) fn far_pointer(&mut self, insn: &Insn, size: usize) -> Result<(u16, u64), Fault> {
        let place = self.offset(insn);
        let offset = self.load(insn.segment, place, size)?;
        let after = place.wrapping_add(size as u64) & insn.address_mask();
        let selector = self.load(insn.segment, after, 2)?;
        Ok((selector as u16, offset))
    }

    /// Stores a selector or a machine status word: 16 bits in memory, and the whole size of a
    /// register.
    pub(super) fn store_word(&mut self, insn: &Insn, value: u64) -> Result<(), Fault> {
        self.set(insn, insn.size_of(0), value)
    }
}

pub(crate) fn load(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let selector = cpu.get(insn, 1, 2)?;
    cpu.move_to_segment(named(insn, 0), selector as u16)
}

pub(crate) fn store(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.store_word(insn, cpu.state[named(insn, 1)].selector.into())
}

pub(crate) fn push(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let selector = cpu.state[named(insn, 0)].selector.into();
    if insn.size != 4 || cpu.is_amd() {
        return cpu.push(insn.size(), selector);
    }
    // Intel's processors leave the upper half of a 32-bit slot as it is.
    let mut stack = cpu.stack();
    stack.skip(2u64.wrapping_neg());
    stack.push(cpu, 2, selector)?;
    stack.commit(cpu);
    Ok(())
}

pub(crate) fn pop(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let (selector, pointer) = cpu.peek_stack(insn.size(), 0)?;
    cpu.move_to_segment(named(insn, 0), selector as u16)?;
    cpu.state.gpr[RSP] = pointer;
    Ok(())
}

/// LDS, LES, LFS, LGS and LSS.
pub(crate) fn load_pointer(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let register = match insn.raw.mnemonic() {
        M::Lds => SegReg::Ds,
        M::Les => SegReg::Es,
        M::Lfs => SegReg::Fs,
        M::Lgs => SegReg::Gs,
        _ => SegReg::Ss,
    };
    let (selector, offset) = cpu.far_pointer(insn, insn.size_of(1) - 2)?;
    cpu.load_segment(register, selector)?;
    cpu.set(insn, insn.size_of(0), offset)
}

/// RDFSBASE, RDGSBASE, WRFSBASE and WRGSBASE.
pub(crate) fn base(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr4 & cr4::FSGSBASE == 0 {
        return Err(Fault::UD);
    }
    let mnemonic = insn.raw.mnemonic();
    let size = insn.size_of(0);
    let register = if matches!(mnemonic, M::Rdfsbase | M::Wrfsbase) {
        SegReg::Fs
    } else {
        SegReg::Gs
    };
    if matches!(mnemonic, M::Rdfsbase | M::Rdgsbase) {
        return cpu.set(insn, size, cpu.state[register].base);
    }
    let base = cpu.get(insn, 0, size)?;
    if !is_canonical(base) {
        return Err(Fault::GP0);
    }
    cpu.state[register].base = base;
    Ok(())
}

pub(crate) fn swapgs(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    let state = &mut cpu.state;
    std::mem::swap(
        &mut state.segments[SegReg::Gs as usize].base,
        &mut state.msrs.kernel_gs_base,
    );
    Ok(())
}

pub(crate) fn arpl(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if !cpu.has_descriptors() {
        return Err(Fault::UD);
    }
    let selector = cpu.get(insn, 0, 2)? as u16;
    let floor = rpl(cpu.get(insn, 1, 2)? as u16);
    if rpl(selector) < floor {
        let adjusted = selector & !RPL | u16::from(floor);
        cpu.set(insn, 2, adjusted.into())?;
    }
    cpu.set_flag(rflags::ZF, rpl(selector) < floor);
    Ok(())
}
