//! Converts between [`CpuState`] and gdb's registers for x86-64.
#![allow(
    clippy::cast_possible_truncation,
    reason = "gdb's registers are wider or narrower than the processor's"
)]

use gdbstub_arch::x86::reg::{X86_64CoreRegs, X86SegmentRegs, X87FpuInternalRegs};
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::rflags;
use vmm_x86::state::CpuState;

/// The encoding of each of gdb's general registers.
const ORDER: [usize; 16] = [0, 3, 1, 2, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];
const X87_REGISTERS: usize = 8;
/// A register's two bits in the full tag word.
const EMPTY: u32 = 3;
const MXCSR_DEFINED: u32 = 0xffff;

/// gdb wants to change a selector, which says nothing of the segment's hidden part.
pub struct SelectorChanged;

/// The physical register that holds ST(`st`).
fn physical(fpu: &FpuState, st: usize) -> usize {
    (fpu.top() + st) % X87_REGISTERS
}

fn selectors(state: &CpuState) -> X86SegmentRegs {
    let [es, cs, ss, ds, fs, gs] = state.segments.map(|segment| segment.selector.into());
    X86SegmentRegs {
        cs,
        ss,
        ds,
        es,
        fs,
        gs,
    }
}

/// The full tag word, in which a register that is not empty counts as valid.
fn full_tags(abridged: u8) -> u32 {
    (0..X87_REGISTERS)
        .filter(|register| abridged >> register & 1 == 0)
        .map(|register| EMPTY << (2 * register))
        .sum()
}

fn abridged_tags(full: u32) -> u8 {
    (0..X87_REGISTERS)
        .filter(|register| full >> (2 * register) & EMPTY != EMPTY)
        .map(|register| 1 << register)
        .sum()
}

pub fn to_gdb(state: &CpuState) -> X86_64CoreRegs {
    let fpu = &state.fpu;
    let mut registers = X86_64CoreRegs {
        regs: ORDER.map(|index| state.gpr[index]),
        eflags: state.rflags as u32,
        rip: state.rip,
        segments: selectors(state),
        fpu: X87FpuInternalRegs {
            fctrl: fpu.fcw.into(),
            fstat: fpu.fsw.into(),
            ftag: full_tags(fpu.ftw),
            fiseg: fpu.fcs.into(),
            fioff: fpu.fip as u32,
            foseg: fpu.fds.into(),
            fooff: fpu.fdp as u32,
            fop: fpu.fop.into(),
        },
        mxcsr: fpu.mxcsr,
        ..Default::default()
    };
    for (st, value) in registers.st.iter_mut().enumerate() {
        let size = value.len();
        value.copy_from_slice(&fpu.x87[physical(fpu, st)][..size]);
    }
    for (value, vector) in registers.xmm.iter_mut().zip(&fpu.vectors) {
        let (lanes, _) = vector.0.as_chunks();
        *value = u128::from_le_bytes(lanes[0]);
    }
    registers
}

pub fn from_gdb(registers: &X86_64CoreRegs, state: &mut CpuState) -> Result<(), SelectorChanged> {
    if registers.segments != selectors(state) {
        return Err(SelectorChanged);
    }
    for (index, value) in ORDER.into_iter().zip(registers.regs) {
        state.gpr[index] = value;
    }
    state.rip = registers.rip;
    state.rflags = u64::from(registers.eflags) & rflags::DEFINED | rflags::FIXED;

    let fpu = &mut state.fpu;
    fpu.fcw = registers.fpu.fctrl as u16;
    fpu.fsw = registers.fpu.fstat as u16;
    fpu.ftw = abridged_tags(registers.fpu.ftag);
    fpu.mxcsr = registers.mxcsr & MXCSR_DEFINED;
    for (st, value) in registers.st.iter().enumerate() {
        let register = physical(fpu, st);
        fpu.x87[register][..value.len()].copy_from_slice(value);
    }
    for (vector, value) in fpu.vectors.iter_mut().zip(registers.xmm) {
        vector.0[..size_of::<u128>()].copy_from_slice(&value.to_le_bytes());
    }
    Ok(())
}
