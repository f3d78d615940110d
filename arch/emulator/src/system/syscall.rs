//! The fast system calls, which load flat segments without reading a descriptor.

use iced_x86::Mnemonic;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::efer;
use vmm_x86::registers::gpr::{R11, RCX, RDX, RSP};
use vmm_x86::registers::rflags::{self, IF, RF, TF, VM};
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::Mode;

use super::descriptor::is_null;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

impl Cpu {
    fn enter_flat(&mut self, ring: u8, long: bool, [code, stack]: [u16; 2], rip: u64) {
        let attributes = if long {
            Attributes::CODE64
        } else {
            Attributes::CODE32
        };
        self.state[SegReg::Cs] =
            Segment::flat(code & !3 | u16::from(ring), attributes.with_dpl(ring));
        self.state[SegReg::Ss] =
            Segment::flat(stack | u16::from(ring), Attributes::DATA32.with_dpl(ring));
        self.state.rip = if long { rip } else { rip & 0xffff_ffff };
        self.refresh();
    }

    /// Intel has SYSCALL and SYSRET only in 64-bit mode.
    fn require_syscall(&self) -> Result<(), Fault> {
        if self.state.efer & efer::SCE != 0 && (self.is_long() || self.is_amd()) {
            Ok(())
        } else {
            Err(Fault::UD)
        }
    }

    /// The selector that SYSENTER and SYSEXIT count from. AMD has neither in IA-32e mode.
    fn sysenter_selector(&self) -> Result<u16, Fault> {
        match self.state.msrs.sysenter_cs as u16 {
            _ if self.is_amd() && self.is_ia32e() => Err(Fault::UD),
            selector if is_null(selector) || self.derived.mode == Mode::Real => Err(Fault::GP0),
            selector => Ok(selector & !3),
        }
    }
}

pub(crate) fn syscall(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_syscall()?;
    let (long, msrs) = (cpu.is_ia32e(), &cpu.state.msrs);
    let (selector, masked) = (
        (msrs.star >> 32) as u16,
        if long {
            msrs.fmask & rflags::DEFINED
        } else {
            IF | VM
        },
    );
    let target = match cpu.derived.mode {
        Mode::Long => msrs.lstar,
        Mode::Compatibility => msrs.cstar,
        _ => msrs.star,
    };
    cpu.state.gpr[RCX] = cpu.state.rip;
    if long {
        cpu.state.gpr[R11] = cpu.state.rflags;
    }
    cpu.state.rflags &= !masked;
    // Unlike other instructions, SYSCALL and SYSRET trap by the TF that they leave.
    cpu.stepping = cpu.flag(TF);
    cpu.enter_flat(0, long, [selector, selector.wrapping_add(8)], target);
    Ok(())
}

pub(crate) fn sysret(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_syscall()?;
    let (long, target) = (insn.raw.mnemonic() == Mnemonic::Sysretq, cpu.state.gpr[RCX]);
    // On AMD's processors, it is the fetch in ring 3 that faults on a target that is not canonical.
    if !cpu.has_descriptors()
        || cpu.state.cpl() != 0
        || long && !cpu.is_amd() && !is_canonical(target)
    {
        return Err(Fault::GP0);
    }
    if cpu.is_long() {
        cpu.set_flags(rflags::DEFINED, cpu.state.gpr[R11] & !(RF | VM));
    } else {
        cpu.state.rflags |= IF;
    }
    if cpu.flag(TF) {
        cpu.pending_debug |= vmm_x86::registers::dr6::BS;
    }
    cpu.stepping = false;
    let selector = (cpu.state.msrs.star >> 48) as u16;
    cpu.enter_flat(
        3,
        long,
        [
            selector.wrapping_add(if long { 16 } else { 0 }),
            selector.wrapping_add(8),
        ],
        target,
    );
    Ok(())
}

pub(crate) fn sysenter(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    let (selector, long) = (cpu.sysenter_selector()?, cpu.is_ia32e());
    cpu.state.rflags &= !(VM | IF);
    cpu.set_register(RSP, if long { 8 } else { 4 }, cpu.state.msrs.sysenter_esp);
    cpu.enter_flat(
        0,
        long,
        [selector, selector.wrapping_add(8)],
        cpu.state.msrs.sysenter_eip,
    );
    Ok(())
}

pub(crate) fn sysexit(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let long = insn.raw.mnemonic() == Mnemonic::Sysexitq;
    let selector = cpu
        .sysenter_selector()?
        .wrapping_add(if long { 32 } else { 16 });
    let (pointer, target) = (cpu.state.gpr[RCX], cpu.state.gpr[RDX]);
    if cpu.state.cpl() != 0 || long && !(is_canonical(pointer) && is_canonical(target)) {
        return Err(Fault::GP0);
    }
    cpu.set_register(RSP, if long { 8 } else { 4 }, pointer);
    cpu.enter_flat(3, long, [selector, selector.wrapping_add(8)], target);
    Ok(())
}
