//! The fast system calls, which load flat segments without reading a descriptor.

use iced_x86::Mnemonic;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::efer;
use vmm_x86::registers::gpr::{R11, RCX, RDX, RSP};
use vmm_x86::registers::rflags::{self, IF, RF, TF, VM};
use vmm_x86::segment::selector::RPL;
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::Mode;

use super::descriptor::is_null;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

/// The distance from one selector to that of the next descriptor.
const NEXT: u16 = 8;

/// Where a fast system call or its return leads.
struct Target {
    ring: u8,
    /// The code there is 64-bit code.
    long: bool,
    code: u16,
    stack: u16,
    rip: u64,
}

impl Cpu {
    fn enter_flat(&mut self, target: Target) {
        let Target {
            ring,
            long,
            code,
            stack,
            rip,
        } = target;
        let attributes = if long {
            Attributes::CODE64
        } else {
            Attributes::CODE32
        };
        self.state[SegReg::Cs] =
            Segment::flat(code & !RPL | u16::from(ring), attributes.with_dpl(ring));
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
            selector => Ok(selector & !RPL),
        }
    }
}

pub(crate) fn syscall(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_syscall()?;
    let long = cpu.is_ia32e();
    let msrs = &cpu.state.msrs;
    let selector = (msrs.star >> 32) as u16;
    let masked = if long {
        msrs.fmask & rflags::DEFINED
    } else {
        IF | VM
    };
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
    cpu.enter_flat(Target {
        ring: 0,
        long,
        code: selector,
        stack: selector.wrapping_add(NEXT),
        rip: target,
    });
    Ok(())
}

pub(crate) fn sysret(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_syscall()?;
    let long = insn.raw.mnemonic() == Mnemonic::Sysretq;
    let target = cpu.state.gpr[RCX];
    // On AMD's processors, it is the fetch in ring 3 that faults on a target that is not canonical.
    let refuses_target = long && !cpu.is_amd() && !is_canonical(target);
    if !cpu.has_descriptors() || cpu.state.cpl() != 0 || refuses_target {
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
    // The descriptors are those of 32-bit code, of the stack, and of 64-bit code.
    let to_code = if long { 2 * NEXT } else { 0 };
    cpu.enter_flat(Target {
        ring: 3,
        long,
        code: selector.wrapping_add(to_code),
        stack: selector.wrapping_add(NEXT),
        rip: target,
    });
    Ok(())
}

pub(crate) fn sysenter(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    let selector = cpu.sysenter_selector()?;
    let long = cpu.is_ia32e();
    cpu.state.rflags &= !(VM | IF);
    cpu.set_register(RSP, if long { 8 } else { 4 }, cpu.state.msrs.sysenter_esp);
    cpu.enter_flat(Target {
        ring: 0,
        long,
        code: selector,
        stack: selector.wrapping_add(NEXT),
        rip: cpu.state.msrs.sysenter_eip,
    });
    Ok(())
}

pub(crate) fn sysexit(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let long = insn.raw.mnemonic() == Mnemonic::Sysexitq;
    // Pairs of code and stack follow one another: the kernel's, those for 32 bits, those for 64.
    let to_code = if long { 4 * NEXT } else { 2 * NEXT };
    let selector = cpu.sysenter_selector()?.wrapping_add(to_code);
    let pointer = cpu.state.gpr[RCX];
    let target = cpu.state.gpr[RDX];
    let canonical = is_canonical(pointer) && is_canonical(target);
    if cpu.state.cpl() != 0 || (long && !canonical) {
        return Err(Fault::GP0);
    }
    cpu.set_register(RSP, if long { 8 } else { 4 }, pointer);
    cpu.enter_flat(Target {
        ring: 3,
        long,
        code: selector,
        stack: selector.wrapping_add(NEXT),
        rip: target,
    });
    Ok(())
}
