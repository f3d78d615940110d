//! Conditions, and the instructions that work on RFLAGS.

use iced_x86::Mnemonic;
use vmm_x86::registers::cr4;
use vmm_x86::registers::gpr::{RAX, RSP};
use vmm_x86::registers::rflags::{
    self, AC, CF, DF, ID, IF, IOPL, NT, OF, PF, RF, SF, STATUS, TF, VIF, VIP, VM, ZF,
};
use vmm_x86::state::{InterruptShadow, Mode};

use crate::cpu::Cpu;
use crate::decode::{HIGH_BYTE, Insn};
use crate::fault::Fault;
use crate::operand::mask;

/// Whether a condition holds, given as the low four bits of its opcode.
#[inline(always)]
pub(crate) fn holds(condition: u8, flags: u64) -> bool {
    /// A bit that RFLAGS does not use stands for SF ≠ OF.
    const LESS: u64 = 1 << 3;
    const TESTED: [u64; 8] = [OF, CF, ZF, CF | ZF, SF, PF, LESS, LESS | ZF];
    // Both shifts bring their flag to that bit.
    let sign = flags >> (SF.ilog2() - LESS.ilog2());
    let overflow = flags >> (OF.ilog2() - LESS.ilog2());
    let flags = flags & !LESS | (sign ^ overflow) & LESS;
    let any_set = flags & TESTED[usize::from(condition >> 1 & 7)] != 0;
    let negated = condition & 1 != 0;
    any_set != negated
}

/// CLC, STC, CMC, CLD and STD.
pub(crate) fn change(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    match insn.raw.mnemonic() {
        Mnemonic::Cmc => cpu.state.rflags ^= CF,
        mnemonic @ (Mnemonic::Clc | Mnemonic::Stc) => cpu.set_flag(CF, mnemonic == Mnemonic::Stc),
        mnemonic => cpu.set_flag(DF, mnemonic == Mnemonic::Std),
    }
    Ok(())
}

pub(crate) fn lahf(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.set_register(HIGH_BYTE, 1, cpu.state.rflags & STATUS | rflags::FIXED);
    Ok(())
}

pub(crate) fn sahf(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.set_flags(STATUS & 0xff, cpu.register(HIGH_BYTE, 1));
    Ok(())
}

pub(crate) fn salc(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.set_register(RAX, 1, if cpu.flag(CF) { 0xff } else { 0 });
    Ok(())
}

/// CLI and STI.
pub(crate) fn interrupts<const ON: bool>(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    if cpu.state.cpl() <= cpu.iopl() {
        if ON && !cpu.flag(IF) {
            cpu.state.interrupt_shadow = InterruptShadow::Sti;
            cpu.leave_block = true;
        }
        cpu.set_flag(IF, ON);
        return Ok(());
    }
    let extension = if cpu.derived.mode == Mode::Virtual8086 {
        cr4::VME
    } else {
        cr4::PVI
    };
    let has_virtual_flag = cpu.state.cpl() == 3 && cpu.state.cr4 & extension != 0;
    if !has_virtual_flag || (ON && cpu.flag(VIP)) {
        return Err(Fault::GP0);
    }
    cpu.set_flag(VIF, ON);
    Ok(())
}

/// CLAC and STAC.
pub(crate) fn user_access<const ON: bool>(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0().or(Err(Fault::UD))?;
    cpu.set_flag(AC, ON);
    cpu.refresh();
    Ok(())
}

impl Cpu {
    /// Whether an instruction that saves or restores flags works on VIF in place of IF, as it does
    /// in virtual-8086 mode below IOPL 3. Raises #GP(0) if it needs to and cannot.
    pub(crate) fn uses_virtual_flags(&self, size: usize) -> Result<bool, Fault> {
        let sensitive = self.derived.mode == Mode::Virtual8086 && self.iopl() < 3;
        if sensitive && (self.state.cr4 & cr4::VME == 0 || size != 2) {
            Err(Fault::GP0)
        } else {
            Ok(sensitive)
        }
    }

    /// FLAGS as a program sees them whose IF is VIF.
    pub(crate) fn virtual_flags(&self) -> u64 {
        let interrupts = if self.flag(VIF) { IF } else { 0 };
        self.state.rflags & !IF | IOPL | interrupts
    }

    /// Raises #GP(0) for flags that a program whose IF is VIF may not load by itself.
    #[inline]
    pub(crate) fn check_virtual_flags(&self, value: u64) -> Result<(), Fault> {
        let admits_pending_interrupt = value & IF != 0 && self.flag(VIP);
        if value & TF != 0 || admits_pending_interrupt {
            return Err(Fault::GP0);
        }
        Ok(())
    }

    /// Loads the flags of `value` that the current privilege may change.
    pub(crate) fn load_flags(&mut self, value: u64, size: usize, virtualized: bool) {
        let cpl = self.state.cpl();
        let mut changeable = STATUS | TF | DF | NT | RF | AC | ID;
        if cpl == 0 {
            changeable |= IOPL;
        }
        if cpl <= self.iopl() {
            changeable |= IF;
        }
        self.set_flags(changeable & mask(size), value);
        if virtualized {
            self.set_flag(VIF, value & IF != 0);
        }
    }
}

pub(crate) fn pushf(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let flags = if cpu.uses_virtual_flags(insn.size())? {
        cpu.virtual_flags()
    } else {
        cpu.state.rflags
    };
    cpu.push(insn.size(), flags & !(VM | RF))
}

pub(crate) fn popf(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let virtualized = cpu.uses_virtual_flags(insn.size())?;
    let (value, pointer) = cpu.peek_stack(insn.size(), 0)?;
    if virtualized {
        cpu.check_virtual_flags(value)?;
    }
    cpu.state.gpr[RSP] = pointer;
    cpu.load_flags(value & !RF, insn.size(), virtualized);
    cpu.refresh();
    Ok(())
}
