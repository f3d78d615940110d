//! Decimal arithmetic, which the host cannot run in 64-bit mode.

use iced_x86::Mnemonic;
use vmm_x86::registers::gpr::RAX;
use vmm_x86::registers::rflags::{AF, CF};

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

/// Sets AX, and the flags for AL with AF and CF as given.
fn finish(cpu: &mut Cpu, ax: u64, adjusted: bool, carry: bool) -> Result<(), Fault> {
    cpu.set_register(RAX, 2, ax);
    cpu.state.rflags = host::Or::flags(1, ax, 0, cpu.state.rflags);
    cpu.set_flag(AF, adjusted);
    cpu.set_flag(CF, carry);
    Ok(())
}

/// AAA and AAS.
pub(crate) fn ascii_adjust(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let ax = cpu.register(RAX, 2);
    let adjust = ax & 0xf > 9 || cpu.flag(AF);
    // One to AH, and six to AL.
    let step = match insn.raw.mnemonic() {
        _ if !adjust => 0,
        Mnemonic::Aaa => 0x106,
        _ => -0x106,
    };
    let result = ax.wrapping_add_signed(step) & 0xff0f;
    finish(cpu, result, adjust, adjust)
}

/// DAA and DAS.
pub(crate) fn decimal_adjust(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let ax = cpu.register(RAX, 2);
    let al = cpu.register(RAX, 1);
    let low = al & 0xf > 9 || cpu.flag(AF);
    let high = al > 0x99 || cpu.flag(CF);
    let step = u64::from(low) * 6 + u64::from(high) * 0x60;
    let (result, borrow) = if insn.raw.mnemonic() == Mnemonic::Daa {
        (al + step, false)
    } else {
        (al.wrapping_sub(step), low && al < 6)
    };
    finish(cpu, ax & 0xff00 | result & 0xff, low, high || borrow)
}

pub(crate) fn aam(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let al = cpu.register(RAX, 1);
    let base = cpu.get(insn, 0, 1)?;
    let ah = al.checked_div(base).ok_or(Fault::DE)?;
    let al = al % base;
    finish(cpu, ah << 8 | al, false, false)
}

pub(crate) fn aad(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let ax = cpu.register(RAX, 2);
    let base = cpu.get(insn, 0, 1)?;
    let (sum, flags) = host::Add::apply(1, ax, (ax >> 8) * base, cpu.state.rflags);
    cpu.state.rflags = flags;
    cpu.set_register(RAX, 2, sum & 0xff);
    Ok(())
}
