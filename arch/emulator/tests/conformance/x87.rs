//! What user code on the host cannot show of the x87 unit, with the SDM's values.

use vmm_emulator::Cpu;
use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::exception;
use vmm_x86::registers::cr0;
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::Mode;

use crate::rig;

const CODE: usize = 0x1_2350;
const DATA: usize = 0x2_0000;

/// A processor in real mode, about to run `code` at 1234:0010 with DS at 2000.
fn real_mode(code: &[&[u8]]) -> Cpu {
    let cpuid = Cpuid::emulated(Vendor::Intel);
    let (mut cpu, mut state, code) = (
        crate::processor(cpuid.clone()),
        rig::state(&cpuid, Mode::Real, 16),
        code.concat(),
    );
    state[SegReg::Cs] = Segment::real_mode(0x1234, Attributes::CODE16);
    state[SegReg::Ds] = Segment::real_mode(0x2000, Attributes::DATA16);
    state.rip = 0x10;
    cpu.edit_state(|own| *own = state);
    rig::ram(&mut cpu)[CODE..][..code.len()].copy_from_slice(&code);
    cpu
}

fn run(cpu: &mut Cpu, count: usize) -> Vec<Option<u8>> {
    (0..count)
        .map(|_| cpu.execute().unwrap().map(|exception| exception.vector))
        .collect()
}

/// SDM vol. 1, figures 8-10 and 8-12.
#[test]
fn real_mode_environments_hold_linear_addresses() {
    let (fld_0456, fnstenv, fninit, fldenv) = (
        [0xd9, 6, 0x56, 4],
        [0xd9, 0x36, 0, 0],
        [0xdb, 0xe3],
        [0xd9, 0x26, 0, 0],
    );
    let mut cpu = real_mode(&[
        &fld_0456,
        &fnstenv,
        &fninit,
        &fldenv,
        &[0x66, 0xd9, 0x36, 0x20, 0],
    ]);
    assert_eq!(run(&mut cpu, 5), [None; 5]);
    let words: Vec<_> = rig::ram(&mut cpu)[DATA..][..0x40]
        .as_chunks()
        .0
        .iter()
        .map(|&it| u16::from_le_bytes(it))
        .collect();
    assert_eq!(
        words[..7],
        [0x37f, 0x3800, 0x7fff, 0x2350, 0x1106, 0x0456, 0x2000]
    );
    assert!(
        words[0x10..][..14].iter().step_by(2).eq(&words[..7]),
        "{words:x?}"
    );
    assert_eq!((words[0x19], words[0x1d]), (0, 0));
}

/// SDM vol. 1, 8.7 and appendix D.
#[test]
fn an_unmasked_exception_is_mf_only_under_cr0_ne() {
    let (fldz, fdiv_st0, fnstsw_ax, fwait) = ([0xd9, 0xee], [0xd8, 0xf0], [0xdf, 0xe0], [0x9b]);
    for (numeric_error, last) in [(cr0::NE, Some(exception::MF)), (0, None)] {
        let mut cpu = real_mode(&[&fldz, &fdiv_st0, &fnstsw_ax, &fwait]);
        cpu.edit_state(|state| {
            (state.fpu.fcw, state.cr0) = (0x37e, state.cr0 & !cr0::NE | numeric_error)
        });
        assert_eq!(run(&mut cpu, 4), [None, None, None, last]);
        assert_eq!(cpu.state().gpr[0], 0xb881);
    }
}
