//! Floating-point instructions, which run on the host under the guest's MXCSR (SDM vol. 1, 11.5).

use iced_x86::{EncodingKind, Instruction, Mnemonic};
use vmm_x86::exception;
use vmm_x86::fpu::mxcsr;
use vmm_x86::registers::cr4;

use super::host::{Frame, Kernel};
use super::lanes::Shape::{self, *};
use super::lanes::{self, Lanes};
use super::operand;
use super::unmasked::Operation::{self, *};
use super::unmasked::{Elements, Rounded, Subtracts};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

/// A handler for an instruction whose result can neither overflow nor underflow.
macro_rules! run {
    ($shape:expr, $($line:expr),+) => {
        bind!(execute, $shape, None, kernel!(float: $($line),+))
    };
}

/// A handler for an instruction whose result can.
macro_rules! rounded {
    ($shape:expr, $operation:expr, $elements:ident, $line:expr) => {
        bind!(
            execute,
            $shape,
            Some(Rounded { operation: $operation, elements: Elements::$elements }),
            kernel!(float: $line)
        )
    };
}

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    arithmetic(raw)
        .or_else(|| exact(raw))
        .or_else(|| conversion(raw))
        .or_else(|| fused(raw))
}

fn arithmetic(raw: &Instruction) -> Option<Handler> {
    use Subtracts::*;
    macro_rules! table {
        ($($operation:expr => $($elements:ident $sse:ident $avx:ident),+;)*) => {
            match raw.mnemonic() {
                $($(Mnemonic::$sse | Mnemonic::$avx => {
                    rounded!(Plain, $operation, $elements, binary!($sse))
                })+)*
                Mnemonic::Dpps | Mnemonic::Vdpps => bind!(dot_product, Elements::Ps),
                Mnemonic::Dppd | Mnemonic::Vdppd => bind!(dot_product, Elements::Pd),
                _ => return None,
            }
        };
    }
    Some(table! {
        Sum(Never) => Ps Addps Vaddps, Pd Addpd Vaddpd, Ss Addss Vaddss, Sd Addsd Vaddsd;
        Sum(Always) => Ps Subps Vsubps, Pd Subpd Vsubpd, Ss Subss Vsubss, Sd Subsd Vsubsd;
        Sum(Even) => Ps Addsubps Vaddsubps, Pd Addsubpd Vaddsubpd;
        HorizontalSum(Never) => Ps Haddps Vhaddps, Pd Haddpd Vhaddpd;
        HorizontalSum(Always) => Ps Hsubps Vhsubps, Pd Hsubpd Vhsubpd;
        Product => Ps Mulps Vmulps, Pd Mulpd Vmulpd, Ss Mulss Vmulss, Sd Mulsd Vmulsd;
        Quotient => Ps Divps Vdivps, Pd Divpd Vdivpd, Ss Divss Vdivss, Sd Divsd Vdivsd;
    })
}

fn exact(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    macro_rules! table {
        (
            plain: $($sse:ident $avx:ident),*;
            comparing: $($compare:ident $avx_compare:ident),*;
            rounding: $($round:ident $avx_round:ident),*;
            setting_flags: $($flags:ident $avx_flags:ident),*;
            estimating: $($estimate:ident $avx_estimate:ident),*;
        ) => {
            match raw.mnemonic() {
                $($sse | $avx => run!(Plain, binary!($sse)),)*
                // Without VEX, only three bits of the predicate count.
                $($compare => run!(
                    Plain,
                    concat!("and byte ptr ", field!(immediate), ", 7"),
                    with_immediate!(4, binary!($compare))
                ),)*
                $($avx_compare => run!(
                    Plain,
                    with_immediate!(5, concat!(stringify!($avx_compare), " xmm1, xmm1, xmm2"))
                ),)*
                $($round | $avx_round => run!(Plain, with_immediate!(4, binary!($round))),)*
                $($flags | $avx_flags => run!(Flags, binary!($flags), report_flags!()),)*
                $($estimate | $avx_estimate => {
                    bind!(lanes::execute, Plain, kernel!(binary!($estimate)))
                })*
                _ => return None,
            }
        };
    }
    Some(table! {
        plain:
            Minps Vminps, Minpd Vminpd, Minss Vminss, Minsd Vminsd,
            Maxps Vmaxps, Maxpd Vmaxpd, Maxss Vmaxss, Maxsd Vmaxsd,
            Sqrtps Vsqrtps, Sqrtpd Vsqrtpd, Sqrtss Vsqrtss, Sqrtsd Vsqrtsd;
        comparing: Cmpps Vcmpps, Cmppd Vcmppd, Cmpss Vcmpss, Cmpsd Vcmpsd;
        rounding: Roundps Vroundps, Roundpd Vroundpd, Roundss Vroundss, Roundsd Vroundsd;
        setting_flags: Comiss Vcomiss, Comisd Vcomisd, Ucomiss Vucomiss, Ucomisd Vucomisd;
        estimating: Rcpps Vrcpps, Rcpss Vrcpss, Rsqrtps Vrsqrtps, Rsqrtss Vrsqrtss;
    })
}

fn conversion(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    macro_rules! to_integer {
        ($mnemonic:literal) => {
            if raw.op0_register().is_gpr64() {
                run!(Plain, concat!($mnemonic, " rax, xmm2; movq xmm1, rax"))
            } else {
                run!(Plain, concat!($mnemonic, " eax, xmm2; movd xmm1, eax"))
            }
        };
    }
    macro_rules! from_integer {
        ($mnemonic:literal) => {
            if operand::size(raw, operand::last(raw)) == 8 {
                run!(Plain, concat!("movq rax, xmm2;", $mnemonic, " xmm1, rax"))
            } else {
                run!(Plain, concat!("movd eax, xmm2;", $mnemonic, " xmm1, eax"))
            }
        };
    }
    Some(match raw.mnemonic() {
        Cvtss2si | Vcvtss2si => to_integer!("cvtss2si"),
        Cvtsd2si | Vcvtsd2si => to_integer!("cvtsd2si"),
        Cvttss2si | Vcvttss2si => to_integer!("cvttss2si"),
        Cvttsd2si | Vcvttsd2si => to_integer!("cvttsd2si"),
        Cvtsi2ss | Vcvtsi2ss => from_integer!("cvtsi2ss"),
        Cvtsi2sd | Vcvtsi2sd => from_integer!("cvtsi2sd"),
        Cvtdq2ps | Vcvtdq2ps => run!(Plain, binary!(cvtdq2ps)),
        Cvtps2dq | Vcvtps2dq => run!(Plain, binary!(cvtps2dq)),
        Cvttps2dq | Vcvttps2dq => run!(Plain, binary!(cvttps2dq)),
        Cvtpi2ps => run!(Plain, "cvtdq2ps xmm2, xmm2", binary!(movsd)),
        Cvtps2pi => run!(Plain, "movq xmm2, xmm2", binary!(cvtps2dq)),
        Cvttps2pi => run!(Plain, "movq xmm2, xmm2", binary!(cvttps2dq)),
        Cvtpi2pd | Cvtdq2pd | Vcvtdq2pd => run!(Widen(8), binary!(cvtdq2pd)),
        Cvtpd2pi | Cvtpd2dq | Vcvtpd2dq => run!(Narrow, binary!(cvtpd2dq)),
        Cvttpd2pi | Cvttpd2dq | Vcvttpd2dq => run!(Narrow, binary!(cvttpd2dq)),
        Cvtss2sd | Vcvtss2sd => run!(Plain, binary!(cvtss2sd)),
        Cvtps2pd | Vcvtps2pd => run!(Widen(8), binary!(cvtps2pd)),
        Vcvtph2ps => run!(Widen(8), binary!(vcvtph2ps)),
        Cvtsd2ss | Vcvtsd2ss => rounded!(Plain, Narrowing, Sd, binary!(cvtsd2ss)),
        Cvtpd2ps | Vcvtpd2ps => rounded!(Narrow, Narrowing, Pd, binary!(cvtpd2ps)),
        Vcvtps2ph => rounded!(
            Narrow,
            Narrowing,
            Ps,
            with_immediate!(4, binary!(vcvtps2ph))
        ),
        _ => return None,
    })
}

fn fused(raw: &Instruction) -> Option<Handler> {
    use Subtracts::*;
    macro_rules! table {
        ($($subtracts:ident $elements:ident => $first:ident $second:ident $third:ident;)*) => {
            match raw.mnemonic() {
                $(Mnemonic::$first => table!($subtracts $elements $first 1),
                  Mnemonic::$second => table!($subtracts $elements $second 2),
                  Mnemonic::$third => table!($subtracts $elements $third 0),)*
                _ => return None,
            }
        };
        ($subtracts:ident $elements:ident $mnemonic:ident $addend:literal) => {
            rounded!(
                Fused,
                Operation::MultiplyAdd { addend: $addend, subtracts: $subtracts },
                $elements,
                concat!(binary!($mnemonic), ", xmm0")
            )
        };
    }
    if raw.encoding() != EncodingKind::VEX {
        return None;
    }
    Some(table! {
        Never Ps => Vfmadd132ps Vfmadd213ps Vfmadd231ps;
        Never Pd => Vfmadd132pd Vfmadd213pd Vfmadd231pd;
        Never Ss => Vfmadd132ss Vfmadd213ss Vfmadd231ss;
        Never Sd => Vfmadd132sd Vfmadd213sd Vfmadd231sd;
        Always Ps => Vfmsub132ps Vfmsub213ps Vfmsub231ps;
        Always Pd => Vfmsub132pd Vfmsub213pd Vfmsub231pd;
        Always Ss => Vfmsub132ss Vfmsub213ss Vfmsub231ss;
        Always Sd => Vfmsub132sd Vfmsub213sd Vfmsub231sd;
        Always Ps => Vfnmadd132ps Vfnmadd213ps Vfnmadd231ps;
        Always Pd => Vfnmadd132pd Vfnmadd213pd Vfnmadd231pd;
        Always Ss => Vfnmadd132ss Vfnmadd213ss Vfnmadd231ss;
        Always Sd => Vfnmadd132sd Vfnmadd213sd Vfnmadd231sd;
        Never Ps => Vfnmsub132ps Vfnmsub213ps Vfnmsub231ps;
        Never Pd => Vfnmsub132pd Vfnmsub213pd Vfnmsub231pd;
        Never Ss => Vfnmsub132ss Vfnmsub213ss Vfnmsub231ss;
        Never Sd => Vfnmsub132sd Vfnmsub213sd Vfnmsub231sd;
        Even Ps => Vfmaddsub132ps Vfmaddsub213ps Vfmaddsub231ps;
        Even Pd => Vfmaddsub132pd Vfmaddsub213pd Vfmaddsub231pd;
        Odd Ps => Vfmsubadd132ps Vfmsubadd213ps Vfmsubadd231ps;
        Odd Pd => Vfmsubadd132pd Vfmsubadd213pd Vfmsubadd231pd;
    })
}

#[inline(never)]
fn execute(
    cpu: &mut Cpu,
    insn: &Insn,
    shape: Shape,
    rounded: Option<Rounded>,
    kernel: Kernel,
) -> Result<(), Fault> {
    let mut lanes = Lanes::read(cpu, insn, shape)?;
    let outcome = step(cpu, lanes.frames(), rounded, kernel);
    if outcome.is_err() && operand::uses_mmx(&insn.raw) {
        operand::enter_mmx(cpu);
    }
    let flags = outcome?;
    lanes.write(cpu, insn)?;
    cpu.state.fpu.mxcsr |= flags;
    Ok(())
}

/// Runs a kernel on every lane. Returns the flags to set, or sets them and raises the exception
/// that is not masked.
#[inline]
fn step(
    cpu: &mut Cpu,
    frames: &mut [Frame],
    rounded: Option<Rounded>,
    kernel: Kernel,
) -> Result<u32, Fault> {
    let control = cpu.state.fpu.mxcsr;
    let unmasked = mxcsr::unmasked(control);
    let mut flags = 0;
    for frame in frames {
        frame.mxcsr = control;
        kernel(frame);
        flags |= frame.mxcsr & mxcsr::PRE_COMPUTATION;
        // The host's masked run shows every overflow, but not every underflow.
        let possible = frame.mxcsr & mxcsr::OE | mxcsr::UE;
        flags |= match rounded {
            Some(rounded) if unmasked & possible != 0 => {
                rounded.post_computation_flags(frame, control, kernel)
            }
            _ => frame.mxcsr & mxcsr::FLAGS,
        };
    }
    if flags & unmasked == 0 {
        return Ok(flags);
    }
    let computed = flags & unmasked & mxcsr::PRE_COMPUTATION == 0;
    cpu.state.fpu.mxcsr |= if computed {
        flags
    } else {
        flags & mxcsr::PRE_COMPUTATION
    };
    Err(if cpu.state.cr4 & cr4::OSXMMEXCPT != 0 {
        Fault::new(exception::XM)
    } else {
        Fault::UD
    })
}

/// DPPS and DPPD. Their multiplication and each round of additions raise exceptions on their own.
fn dot_product(cpu: &mut Cpu, insn: &Insn, elements: Elements) -> Result<(), Fault> {
    let multiply: Kernel;
    let add: Kernel;
    let whole: Kernel;
    if elements == Elements::Ps {
        multiply = kernel!(float: binary!(mulps));
        add = kernel!(float: binary!(haddps));
        whole = kernel!(float: with_immediate!(8, binary!(dpps)));
    } else {
        multiply = kernel!(float: binary!(mulpd));
        add = kernel!(float: binary!(haddpd));
        whole = kernel!(float: with_immediate!(8, binary!(dppd)));
    }
    let size = elements.size();
    let mut lanes = Lanes::read(cpu, insn, Plain)?;
    let mut scratch = [Frame::default(); 2];
    let steps = &mut scratch[..lanes.frames().len()];
    for (step, frame) in steps.iter_mut().zip(lanes.frames()) {
        for byte in (0..16).filter(|byte| frame.immediate >> (4 + byte / size) & 1 != 0) {
            step.a[byte] = frame.a[byte];
            step.b[byte] = frame.b[byte];
        }
    }
    let rounded = |operation| {
        Some(Rounded {
            operation,
            elements,
        })
    };
    let flags = step(cpu, steps, rounded(Product), multiply)?;
    cpu.state.fpu.mxcsr |= flags;
    for _ in 0..(16 / size).ilog2() {
        for step in steps.iter_mut() {
            step.a = step.result;
            step.b = [0; 16];
        }
        let flags = step(cpu, steps, rounded(HorizontalSum(Subtracts::Never)), add)?;
        cpu.state.fpu.mxcsr |= flags;
    }
    // Which NaN survives is the processor's choice, so the result comes from the real instruction.
    for frame in lanes.frames() {
        frame.mxcsr = cpu.state.fpu.mxcsr;
        whole(frame);
    }
    lanes.write(cpu, insn)
}
