//! Compares two outcomes on all that the SDM defines.

use std::fmt::{Debug, Write};

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, RflagsBits};
use vmm_x86::cpuid::Vendor;
use vmm_x86::fpu::{FpuState, status};
use vmm_x86::registers::{gpr, rflags};

use vmm_x86::segment::SegReg;

use super::case::{Case, hex};
use super::kinds::works_piecewise;
use super::state::CODE64;
use super::{ARENA, Outcome, Summary, Trap};

/// The count of a shift or rotation, after the processor has masked it, and its operand's width.
fn shift(case: &Case) -> Option<(u64, u64)> {
    use Mnemonic::*;
    let instruction = &case.encoded.instruction;
    if !matches!(
        instruction.mnemonic(),
        Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd
    ) {
        return None;
    }
    let by_cl = instruction.op_kind(instruction.op_count() - 1) == OpKind::Register;
    let count = if by_cl {
        case.registers.gpr[gpr::RCX]
    } else {
        instruction.immediate8().into()
    };
    let width = 8 * instruction.memory_size().size() as u64;
    Some((count % width.max(32), width))
}

/// Whether the SDM leaves the destination undefined.
fn has_undefined_result(case: &Case) -> bool {
    let instruction = &case.encoded.instruction;
    match instruction.mnemonic() {
        Mnemonic::Shld | Mnemonic::Shrd => shift(case).is_some_and(|(count, width)| count > width),
        Mnemonic::Bswap => instruction.op0_register().is_gpr16(),
        _ => false,
    }
}

fn undefined_flags(case: &Case) -> u64 {
    use Mnemonic::*;
    let instruction: &Instruction = &case.encoded.instruction;
    if let Some((count, width)) = shift(case) {
        let mnemonic = instruction.mnemonic();
        let mut undefined = 0;
        if count > 1 {
            undefined |= rflags::OF;
        }
        if count > 0 && !matches!(mnemonic, Rol | Ror | Rcl | Rcr) {
            undefined |= rflags::AF;
        }
        if count >= width && matches!(mnemonic, Shl | Sal | Shr) {
            undefined |= rflags::CF;
        }
        return undefined;
    }
    let bits = [
        (RflagsBits::CF, rflags::CF),
        (RflagsBits::PF, rflags::PF),
        (RflagsBits::AF, rflags::AF),
        (RflagsBits::ZF, rflags::ZF),
        (RflagsBits::SF, rflags::SF),
        (RflagsBits::OF, rflags::OF),
    ];
    bits.iter()
        .filter(|(bit, _)| instruction.rflags_undefined() & bit != 0)
        .fold(0, |all, (_, flag)| all | flag)
}

/// Whether both faulted on an instruction with several accesses. Which of its faults comes first is
/// up to the implementation (SDM vol. 3, 6.9).
fn is_choice_among_faults(case: &Case, faults: [Option<Summary>; 2]) -> bool {
    use vmm_x86::exception::{AC, GP, NP, PF, SS};
    let instruction = &case.encoded.instruction;
    let branches = instruction.flow_control() != FlowControl::Next;
    // Whether an access that wraps at 4 GiB is beyond the limit is left open too (SDM vol. 3, 5.3).
    let wraps =
        case.dialect.bits != 64 && case.addresses.iter().any(|&address| address > 0xffff_ffc0);
    // Ten bytes take two accesses.
    let split = works_piecewise(instruction) || instruction.memory_size().size() == 10;
    let returns = matches!(
        instruction.mnemonic(),
        Mnemonic::Iret | Mnemonic::Iretd | Mnemonic::Iretq
    );
    let has_several_accesses = case.addresses.len() + usize::from(branches) > 1 || split || wraps;
    let is_of_access =
        |fault: &Option<Summary>| matches!(fault, Some((AC | GP | NP | PF | SS, ..)));
    let is_of_memory = |fault: &Option<Summary>| match fault {
        Some((AC | PF | SS, ..)) => true,
        Some((GP, 0, 0)) => returns,
        _ => false,
    };
    has_several_accesses && faults.iter().all(is_of_access) && faults.iter().any(is_of_memory)
}

#[derive(Default)]
struct Report(String);

impl Report {
    /// The differences, if there are any.
    fn finish(self) -> Option<String> {
        (!self.0.is_empty()).then_some(self.0)
    }

    fn check<T: PartialEq + Debug>(&mut self, name: impl std::fmt::Display, host: T, emulated: T) {
        if host != emulated {
            writeln!(self.0, "  {name}: host {host:x?}, emulator {emulated:x?}").unwrap();
        }
    }

    fn check_bytes(&mut self, name: std::fmt::Arguments<'_>, host: &[u8], emulated: &[u8]) {
        if host != emulated {
            let first = host.iter().zip(emulated).position(|(a, b)| a != b).unwrap() & !7;
            let shown = first..host.len().min(first + 24);
            self.check(
                format_args!("{name}+{first:x}"),
                hex(&host[shown.clone()]),
                hex(&emulated[shown]),
            );
        }
    }
}

pub(super) fn differences(case: &Case, host: &Outcome, emulated: &Outcome) -> Option<String> {
    let mut report = Report::default();
    let want = &host.registers;
    let got = &emulated.registers;
    let instruction = &case.encoded.instruction;
    let traps = [host, emulated].map(|outcome| outcome.trap.as_ref().map(Trap::summary));
    if traps[0] != traps[1] && is_choice_among_faults(case, traps) {
        return None;
    }
    report.check("exception", traps[0], traps[1]);
    // A fault leaves these in a state that is good for running them again, but is not defined
    // further.
    let restartable =
        instruction.is_vsib() || matches!(instruction.mnemonic(), Mnemonic::Popa | Mnemonic::Popad);
    if !report.0.is_empty() || restartable && traps[0].is_some() || has_undefined_result(case) {
        return report.finish();
    }

    let long = case.dialect.bits == 64 && want.selectors[SegReg::Cs as usize] == CODE64;
    let width = if long { u64::MAX } else { 0xffff_ffff };
    let count = if long { 16 } else { 8 };
    for number in 0..count {
        report.check(
            format_args!("register {number}"),
            want.gpr[number] & width,
            got.gpr[number] & width,
        );
    }
    report.check("rip", want.rip, got.rip);
    let interrupted = if instruction.is_string_instruction() && traps[0].is_some() {
        rflags::STATUS
    } else {
        0
    };
    let flags = rflags::DEFINED & !(rflags::TF | rflags::RF | undefined_flags(case) | interrupted);
    report.check("rflags", want.rflags & flags, got.rflags & flags);
    // The kernel's return to the signal handler clears the RPL of a null selector.
    let without_null_rpl = |selector: u16| if selector < 4 { 0 } else { selector };
    report.check(
        "selectors",
        want.selectors.map(without_null_rpl),
        got.selectors.map(without_null_rpl),
    );
    if long {
        report.check("bases", want.bases, got.bases);
    }
    // A call that faults may have written below the stack pointer.
    if traps[0].is_none() || instruction.mnemonic() != Mnemonic::Call {
        report.check_bytes(
            format_args!("memory {ARENA:x}"),
            &host.memory,
            &emulated.memory,
        );
    }

    compare_fpu(&mut report, case.dialect.vendor, &want.fpu, &got.fpu);
    report.finish()
}

fn compare_fpu(report: &mut Report, vendor: Vendor, want: &FpuState, got: &FpuState) {
    report.check("mxcsr", want.mxcsr, got.mxcsr);
    report.check(
        "fcw, fsw and ftw",
        (want.fcw, want.fsw, want.ftw),
        (got.fcw, got.fsw, got.ftw),
    );
    // Unless an exception is pending, AMD does not save the pointers and Intel does not keep the
    // opcode.
    let pending = want.fsw & status::ES != 0;
    if pending || vendor == Vendor::Intel {
        report.check("fip and fdp", (want.fip, want.fdp), (got.fip, got.fdp));
    }
    if pending {
        report.check("fop", want.fop, got.fop);
    }
    report.check("opmasks", want.opmasks, got.opmasks);
    for (number, (want, got)) in want.x87.iter().zip(&got.x87).enumerate() {
        report.check_bytes(format_args!("R{number}"), want, got);
    }
    for (number, (want, got)) in want.vectors.iter().zip(&got.vectors).enumerate() {
        report.check_bytes(format_args!("zmm{number}"), &want.0, &got.0);
    }
}
