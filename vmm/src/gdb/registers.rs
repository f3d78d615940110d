//! Converts between [`CpuState`] and gdb's registers for x86-64.
#![allow(
    clippy::cast_possible_truncation,
    reason = "gdb's registers are wider or narrower than the processor's"
)]

use gdbstub_arch::x86::reg::{X86_64CoreRegs, X86SegmentRegs};
use vmm_x86::registers::rflags;
use vmm_x86::state::CpuState;

/// The encoding of each of gdb's general registers.
const ORDER: [usize; 16] = [0, 3, 1, 2, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];
/// A register's two bits in the full tag word.
const EMPTY: u32 = 3;

pub fn to_gdb(state: &CpuState) -> X86_64CoreRegs {
    let ([es, cs, ss, ds, fs, gs], fpu) = (
        state.segments.map(|segment| segment.selector.into()),
        &state.fpu,
    );
    let mut registers = X86_64CoreRegs {
        regs: ORDER.map(|index| state.gpr[index]),
        eflags: state.rflags as u32,
        rip: state.rip,
        segments: X86SegmentRegs {
            cs,
            ss,
            ds,
            es,
            fs,
            gs,
        },
        st: std::array::from_fn(|st| {
            std::array::from_fn(|byte| fpu.x87[(fpu.top() + st) % 8][byte])
        }),
        xmm: std::array::from_fn(|index| {
            u128::from_le_bytes(fpu.vectors[index].0.as_chunks().0[0])
        }),
        mxcsr: fpu.mxcsr,
        ..Default::default()
    };
    let x87 = &mut registers.fpu;
    (x87.fctrl, x87.fstat, x87.fop) = (fpu.fcw.into(), fpu.fsw.into(), fpu.fop.into());
    (x87.fioff, x87.fiseg, x87.fooff, x87.foseg) = (
        fpu.fip as u32,
        fpu.fcs.into(),
        fpu.fdp as u32,
        fpu.fds.into(),
    );
    x87.ftag = (0..8)
        .filter(|register| fpu.ftw >> register & 1 == 0)
        .map(|register| EMPTY << (2 * register))
        .sum();
    registers
}

/// Returns false if gdb wants to change a selector, which says nothing of the segment's hidden part.
pub fn from_gdb(registers: &X86_64CoreRegs, state: &mut CpuState) -> bool {
    if registers.segments != to_gdb(state).segments {
        return false;
    }
    ORDER
        .into_iter()
        .zip(registers.regs)
        .for_each(|(index, value)| state.gpr[index] = value);
    (state.rip, state.rflags) = (
        registers.rip,
        u64::from(registers.eflags) & rflags::DEFINED | rflags::FIXED,
    );
    let (fpu, x87) = (&mut state.fpu, &registers.fpu);
    (fpu.fcw, fpu.fsw, fpu.mxcsr) = (x87.fctrl as u16, x87.fstat as u16, registers.mxcsr & 0xffff);
    fpu.ftw = (0..8)
        .filter(|register| x87.ftag >> (2 * register) & EMPTY != EMPTY)
        .map(|register| 1 << register)
        .sum();
    for (st, value) in registers.st.iter().enumerate() {
        fpu.x87[(fpu.top() + st) % 8][..value.len()].copy_from_slice(value);
    }
    for (vector, value) in fpu.vectors.iter_mut().zip(registers.xmm) {
        vector.0[..16].copy_from_slice(&value.to_le_bytes());
    }
    true
}
