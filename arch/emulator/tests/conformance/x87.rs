//! What user code on the host cannot show of the x87 unit, with the SDM's values.

use vmm_emulator::Cpu;
use vmm_rigs::emulator::{machine, modes};
use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::exception;
use vmm_x86::registers::cr0;
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::Mode;

const CODE: usize = 0x1_2350;
const DATA: usize = 0x2_0000;

/// A processor in real mode, about to run `code` at 1234:0010 with DS at 2000.
fn real_mode(code: &[&[u8]]) -> Cpu {
    let cpuid = Cpuid::emulated(Vendor::Intel);
    let mut cpu = crate::processor(cpuid.clone());
    let mut state = modes::state(&cpuid, Mode::Real, 16);
    let code = code.concat();
    state[SegReg::Cs] = Segment::real_mode(0x1234, Attributes::CODE16);
    state[SegReg::Ds] = Segment::real_mode(0x2000, Attributes::DATA16);
    state.rip = 0x10;
    cpu.edit_state(|own| *own = state);
    machine::ram(&mut cpu)[CODE..][..code.len()].copy_from_slice(&code);
    cpu
}

fn run(cpu: &mut Cpu, count: usize) -> Vec<Option<u8>> {
    let mut vectors = Vec::new();
    for _ in 0..count {
        let exception = cpu.execute().unwrap();
        vectors.push(exception.map(|exception| exception.vector));
    }
    vectors
}

/// SDM vol. 1, figures 8-10 and 8-12.
#[test]
fn real_mode_environments_hold_linear_addresses() {
    let fld_0456 = [0xd9, 6, 0x56, 4];
    let fnstenv = [0xd9, 0x36, 0, 0];
    let fninit = [0xdb, 0xe3];
    let fldenv = [0xd9, 0x26, 0, 0];
    let fnstenv_32_at_20 = [0x66, 0xd9, 0x36, 0x20, 0];
    let mut cpu = real_mode(&[&fld_0456, &fnstenv, &fninit, &fldenv, &fnstenv_32_at_20]);
    assert_eq!(run(&mut cpu, 5), [None; 5]);
    let (words, _) = machine::ram(&mut cpu)[DATA..][..0x40].as_chunks();
    let words: Vec<_> = words.iter().copied().map(u16::from_le_bytes).collect();
    assert_eq!(
        words[..7],
        [0x37f, 0x3800, 0x7fff, 0x2350, 0x1106, 0x0456, 0x2000]
    );
    assert!(
        words[0x10..][..14].iter().step_by(2).eq(&words[..7]),
        "{words:x?}"
    );
    assert_eq!(words[0x19], 0, "the top of the instruction pointer");
    assert_eq!(words[0x1d], 0, "the top of the operand pointer");
}

/// SDM vol. 1, 8.7 and appendix D.
#[test]
fn an_unmasked_exception_is_mf_only_under_cr0_ne() {
    let fldz = [0xd9, 0xee];
    let fdiv_st0 = [0xd8, 0xf0];
    let fnstsw_ax = [0xdf, 0xe0];
    let fwait = [0x9b];
    for (numeric_error, last) in [(cr0::NE, Some(exception::MF)), (0, None)] {
        let mut cpu = real_mode(&[&fldz, &fdiv_st0, &fnstsw_ax, &fwait]);
        cpu.edit_state(|state| {
            state.fpu.fcw = 0x37e;
            state.cr0 = state.cr0 & !cr0::NE | numeric_error;
        });
        assert_eq!(run(&mut cpu, 4), [None, None, None, last]);
        assert_eq!(cpu.state().gpr[0], 0xb881);
    }
}
