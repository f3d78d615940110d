//! Instructions that identify, pause or time the processor, and those that manage caches.

use std::sync::atomic::{Ordering, fence};

use iced_x86::Mnemonic;
use vmm_x86::registers::gpr::{RAX, RBX, RCX, RDX};
use vmm_x86::registers::{cr4, rflags};

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::integer::host;
use crate::memory::Direction;

pub(crate) fn nop(_: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    Ok(())
}

pub(crate) fn cpuid(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    const APIC: u32 = 1 << 9;
    let state = &mut cpu.state;
    let leaf = state.gpr[RAX] as u32;
    let subleaf = state.gpr[RCX] as u32;
    let [eax, ebx, ecx, mut edx] = cpu
        .cpuid
        .leaf_in_state(leaf, subleaf, state.cr4, state.xcr0);
    if leaf == 1 && !cpu.platform.has_apic() {
        edx &= !APIC;
    }
    state.gpr[RAX] = eax.into();
    state.gpr[RBX] = ebx.into();
    state.gpr[RCX] = ecx.into();
    state.gpr[RDX] = edx.into();
    // It serializes, so code that another processor has changed is seen from here on.
    fence(Ordering::SeqCst);
    cpu.leave_block = true;
    Ok(())
}

pub(crate) fn hlt(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    cpu.halted = true;
    cpu.leave_block = true;
    Ok(())
}

pub(crate) fn pause(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.platform.pause();
    Ok(())
}

/// RDTSC and RDTSCP.
pub(crate) fn rdtsc(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr4 & cr4::TSD != 0 {
        cpu.require_ring0()?;
    }
    let count = cpu.platform.tsc();
    cpu.set_edx_eax(count);
    if insn.raw.mnemonic() == Mnemonic::Rdtscp {
        cpu.set_register(RCX, 4, cpu.state.msrs.tsc_aux);
    }
    Ok(())
}

pub(crate) fn rdpid(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.set(insn, 4, cpu.state.msrs.tsc_aux)
}

/// There are no performance counters, so every number is invalid.
pub(crate) fn rdpmc(_: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    Err(Fault::GP0)
}

/// RDRAND and RDSEED.
pub(crate) fn random(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let value = match insn.raw.mnemonic() {
        Mnemonic::Rdseed => host::rdseed(),
        _ => host::rdrand(),
    };
    cpu.set_flags(rflags::STATUS, if value.is_some() { rflags::CF } else { 0 });
    cpu.set(insn, insn.size_of(0), value.unwrap_or(0))
}

/// MONITOR and MWAIT. The wait ends at once, as it may for reasons of the implementation.
pub(crate) fn monitor_or_wait(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_ring0().or(Err(Fault::UD))?;
    let waits = insn.raw.mnemonic() == Mnemonic::Mwait;
    // MWAIT has one extension, to wake on masked interrupts, and MONITOR has none.
    if cpu.register(RCX, cpu.register_size()) > waits.into() {
        return Err(Fault::GP0);
    }
    if waits {
        return pause(cpu, insn);
    }
    let offset = cpu.state.gpr[RAX] & insn.address_mask();
    cpu.access(insn.segment, offset, 1, Direction::Read)?;
    Ok(())
}

/// VMCALL and VMMCALL are undefined, but for the one call that Linux makes of anything with KVM's
/// signature without asking CPUID. That is refused as KVM would refuse it.
pub(crate) fn hypercall(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    const CLOCK_PAIRING: u64 = 9;
    const NOT_SUPPORTED: i64 = -95;
    if cpu.state.cpl() != 0 || cpu.state.gpr[RAX] != CLOCK_PAIRING {
        return Err(Fault::UD);
    }
    cpu.set_register(RAX, cpu.register_size(), NOT_SUPPORTED as u64);
    Ok(())
}

/// INVD and WBINVD. The host's caches are coherent.
pub(crate) fn flush_caches(cpu: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()
}

/// CLFLUSH, CLFLUSHOPT and CLWB fault like a read of a byte, but may touch an execute-only segment.
pub(crate) fn flush_line(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let offset = cpu.offset(insn);
    let segment = cpu.state[insn.segment];
    let within_code =
        segment.attributes.is_code() && !cpu.is_long() && offset <= segment.limit.into();
    let linear = if within_code {
        cpu.unchecked_linear(insn.segment, offset)
    } else {
        cpu.linear(insn.segment, offset, 1, Direction::Read)?
    };
    cpu.resolve(cpu.derived.privilege, linear, 1, Direction::Read)?;
    Ok(())
}

pub(crate) fn mfence(_: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    fence(Ordering::SeqCst);
    Ok(())
}
