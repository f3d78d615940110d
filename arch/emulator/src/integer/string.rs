//! String instructions and their REP prefixes.

use iced_x86::{Mnemonic as M, OpKind};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::gpr::{RAX, RCX, RDI, RDX, RSI};
use vmm_x86::registers::rflags::{DF, RF, ZF};
use vmm_x86::segment::SegReg;

use super::host::{self, Operation};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::memory::Direction;
use crate::memory::host::HostBytes;

/// After this many elements or pages, a repeated instruction pauses so that events can be taken.
const STEPS_PER_RUN: usize = 256;

/// One kind of string instruction.
trait Element {
    /// The index registers that move.
    const INDEXES: &[usize];
    /// Whether ZF can end a repetition.
    const COMPARES: bool = false;

    /// Does the work for one element, but moves no index.
    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault>;

    /// Does the work for up to `count` ascending elements, if there is a quick way. Returns how
    /// many it did.
    fn many(_cpu: &mut Cpu, _insn: &Insn, _count: u64) -> Option<u64> {
        None
    }
}

pub(crate) fn handler(insn: &Insn) -> Handler {
    let is_port = |operand| insn.raw.op_register(operand) == iced_x86::Register::DX;
    match insn.raw.mnemonic() {
        M::Movsb | M::Movsw | M::Movsd | M::Movsq => run::<Movs>,
        M::Cmpsb | M::Cmpsw | M::Cmpsd | M::Cmpsq => run::<Cmps>,
        M::Scasb | M::Scasw | M::Scasd | M::Scasq => run::<Scas>,
        _ if is_port(0) => run::<Outs>,
        _ if is_port(1) => run::<Ins>,
        _ if insn.raw.op0_kind() == OpKind::Register => run::<Lods>,
        _ => run::<Stos>,
    }
}

fn advance<E: Element>(cpu: &mut Cpu, insn: &Insn, elements: u64) {
    let distance = elements * u64::from(insn.size);
    let distance = if cpu.flag(DF) {
        distance.wrapping_neg()
    } else {
        distance
    };
    for &index in E::INDEXES {
        let moved = cpu.state.gpr[index].wrapping_add(distance);
        cpu.set_register(index, insn.address_size.into(), moved);
    }
}

fn run<E: Element>(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if !insn.raw.has_rep_prefix() && !insn.raw.has_repne_prefix() {
        E::one(cpu, insn)?;
        advance::<E>(cpu, insn, 1);
        return Ok(());
    }
    let mut count = cpu.state.gpr[RCX] & insn.address_mask();
    let flags = cpu.state.rflags;
    for _ in 0..STEPS_PER_RUN {
        if count == 0 {
            return Ok(());
        }
        let quick = if cpu.stepping || cpu.flag(DF) {
            None
        } else {
            E::many(cpu, insn, count)
        };
        if quick.is_none()
            && let Err(fault) = E::one(cpu, insn)
        {
            // A fault shows the flags from before the instruction.
            cpu.state.rflags = flags;
            return Err(fault);
        }
        let done = quick.unwrap_or(1);
        advance::<E>(cpu, insn, done);
        count -= done;
        cpu.set_register(RCX, insn.address_size.into(), count);
        let condition_fails = E::COMPARES && cpu.flag(ZF) != insn.raw.has_repe_prefix();
        if count == 0 || condition_fails {
            return Ok(());
        }
        if cpu.stepping || cpu.pending_debug != 0 {
            break;
        }
    }
    let start = cpu.state.rip.wrapping_sub(insn.length.into());
    cpu.state.rip = cpu.wrapped_rip(start);
    // RF keeps a breakpoint on this instruction from hitting again when it goes on.
    cpu.state.rflags |= RF;
    cpu.leave_block = true;
    Ok(())
}

fn load_source(cpu: &mut Cpu, insn: &Insn) -> Result<u64, Fault> {
    cpu.load(
        insn.segment,
        cpu.state.gpr[RSI] & insn.address_mask(),
        insn.size(),
    )
}

fn destination(cpu: &Cpu, insn: &Insn) -> u64 {
    cpu.state.gpr[RDI] & insn.address_mask()
}

/// The memory of up to `count` whole elements at an index register, within one page.
fn run_of(cpu: &mut Cpu, insn: &Insn, index: usize, count: u64) -> Option<HostBytes> {
    let (segment, direction) = match index {
        RDI => (SegReg::Es, Direction::Write),
        _ => (insn.segment, Direction::Read),
    };
    let offset = cpu.state.gpr[index] & insn.address_mask();
    let size = u64::from(insn.size);
    let in_page = PAGE_SIZE - (cpu.unchecked_linear(segment, offset) & PAGE_OFFSET);
    let before_wrap = (insn.address_mask() - offset).saturating_add(1);
    let elements = in_page.min(before_wrap) >> size.trailing_zeros();
    let length = (count.min(elements) * size) as usize;
    if length == 0 || cpu.derived.check_alignment {
        return None;
    }
    let linear = cpu.linear(segment, offset, length, direction).ok()?;
    let by = cpu.derived.privilege;
    cpu.host_bytes(by, linear, length, direction)
}

struct Movs;

impl Element for Movs {
    const INDEXES: &[usize] = &[RSI, RDI];

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        let value = load_source(cpu, insn)?;
        cpu.store(SegReg::Es, destination(cpu, insn), insn.size(), value)
    }

    fn many(cpu: &mut Cpu, insn: &Insn, count: u64) -> Option<u64> {
        let shift = insn.size.trailing_zeros();
        let source = run_of(cpu, insn, RSI, count)?;
        let target = run_of(cpu, insn, RDI, source.len() as u64 >> shift)?;
        // A target that starts within the source repeats a pattern, which a block copy would not.
        if target.address().wrapping_sub(source.address()) < target.len() as u64 {
            return None;
        }
        target.copy_from(source);
        Some(target.len() as u64 >> shift)
    }
}

struct Stos;

impl Element for Stos {
    const INDEXES: &[usize] = &[RDI];

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        cpu.store(
            SegReg::Es,
            destination(cpu, insn),
            insn.size(),
            cpu.state.gpr[RAX],
        )
    }

    fn many(cpu: &mut Cpu, insn: &Insn, count: u64) -> Option<u64> {
        let target = run_of(cpu, insn, RDI, count)?;
        target.fill(cpu.state.gpr[RAX], insn.size());
        Some(target.len() as u64 >> insn.size.trailing_zeros())
    }
}

struct Lods;

impl Element for Lods {
    const INDEXES: &[usize] = &[RSI];

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        let value = load_source(cpu, insn)?;
        cpu.set_register(RAX, insn.size(), value);
        Ok(())
    }
}

fn compare_with_destination(cpu: &mut Cpu, insn: &Insn, value: u64) -> Result<(), Fault> {
    let other = cpu.load(SegReg::Es, destination(cpu, insn), insn.size())?;
    cpu.state.rflags = host::Sub::flags(insn.size(), value, other, cpu.state.rflags);
    Ok(())
}

struct Cmps;

impl Element for Cmps {
    const INDEXES: &[usize] = &[RSI, RDI];
    const COMPARES: bool = true;

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        let value = load_source(cpu, insn)?;
        compare_with_destination(cpu, insn, value)
    }
}

struct Scas;

impl Element for Scas {
    const INDEXES: &[usize] = &[RDI];
    const COMPARES: bool = true;

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        compare_with_destination(cpu, insn, cpu.state.gpr[RAX])
    }
}

struct Ins;

impl Element for Ins {
    const INDEXES: &[usize] = &[RDI];

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        let port = cpu.state.gpr[RDX] as u16;
        let size = insn.size();
        cpu.check_port(port, size)?;
        // The destination is checked first, so that a fault loses nothing from the device.
        let target = cpu.scalar(SegReg::Es, destination(cpu, insn), size, Direction::Write)?;
        let value = cpu.read_port(port, size);
        target.write(cpu, &value.to_le_bytes()[..size]);
        Ok(())
    }
}

struct Outs;

impl Element for Outs {
    const INDEXES: &[usize] = &[RSI];

    fn one(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        let port = cpu.state.gpr[RDX] as u16;
        cpu.check_port(port, insn.size())?;
        let value = load_source(cpu, insn)?;
        cpu.write_port(port, insn.size(), value);
        Ok(())
    }
}
