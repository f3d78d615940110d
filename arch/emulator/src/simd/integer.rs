//! Instructions that the host executes without MXCSR: integer arithmetic, logic, shuffles, strings
//! and ciphers.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use vmm_x86::registers::gpr;

use super::host::{Frame, Kernel};
use super::lanes::Shape::{self, *};
use super::lanes::{Lanes, execute, set_status};
use super::operand;
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;

macro_rules! run {
    ($shape:expr, $($line:expr),+) => { bind!(execute, $shape, kernel!($($line),+)) };
}

/// Returns the handler of whichever of these instructions `$raw` is. Each runs as its SSE form
/// does.
macro_rules! same_as_sse {
    ($raw:ident, $shape:expr; $($sse:ident $avx:ident,)*) => {
        match $raw.mnemonic() {
            $(Mnemonic::$sse | Mnemonic::$avx => return Some(run!($shape, binary!($sse))),)*
            _ => {}
        }
    };
    ($raw:ident, $shape:expr, except on MMX; $($sse:ident $avx:ident,)*) => {
        match $raw.mnemonic() {
            $(Mnemonic::$sse if operand::uses_mmx($raw) => {
                return Some(run!($shape, on_mmx!($sse)));
            })*
            _ => same_as_sse!($raw, $shape; $($sse $avx,)*),
        }
    };
}

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    same_as_sse!(raw, Plain;
        Paddb Vpaddb, Paddw Vpaddw, Paddd Vpaddd, Paddq Vpaddq, Paddsb Vpaddsb, Paddsw Vpaddsw,
        Paddusb Vpaddusb, Paddusw Vpaddusw, Psubb Vpsubb, Psubw Vpsubw, Psubd Vpsubd, Psubq Vpsubq,
        Psubsb Vpsubsb, Psubsw Vpsubsw, Psubusb Vpsubusb, Psubusw Vpsubusw, Pmullw Vpmullw,
        Pmulld Vpmulld, Pmulhw Vpmulhw, Pmulhuw Vpmulhuw, Pmulhrsw Vpmulhrsw, Pmuldq Vpmuldq,
        Pmuludq Vpmuludq, Pmaddwd Vpmaddwd, Pmaddubsw Vpmaddubsw, Psadbw Vpsadbw, Pavgb Vpavgb,
        Pavgw Vpavgw, Pabsb Vpabsb, Pabsw Vpabsw, Pabsd Vpabsd, Psignb Vpsignb, Psignw Vpsignw,
        Psignd Vpsignd, Pminsb Vpminsb, Pminsw Vpminsw, Pminsd Vpminsd, Pminub Vpminub,
        Pminuw Vpminuw, Pminud Vpminud, Pmaxsb Vpmaxsb, Pmaxsw Vpmaxsw, Pmaxsd Vpmaxsd,
        Pmaxub Vpmaxub, Pmaxuw Vpmaxuw, Pmaxud Vpmaxud, Phminposuw Vphminposuw, Pcmpeqb Vpcmpeqb,
        Pcmpeqw Vpcmpeqw, Pcmpeqd Vpcmpeqd, Pcmpeqq Vpcmpeqq, Pcmpgtb Vpcmpgtb, Pcmpgtw Vpcmpgtw,
        Pcmpgtd Vpcmpgtd, Pcmpgtq Vpcmpgtq, Pand Vpand, Pandn Vpandn, Por Vpor, Pxor Vpxor,
        Andps Vandps, Andpd Vandpd, Andnps Vandnps, Andnpd Vandnpd, Orps Vorps, Orpd Vorpd,
        Xorps Vxorps, Xorpd Vxorpd, Punpcklbw Vpunpcklbw, Punpcklwd Vpunpcklwd,
        Punpckldq Vpunpckldq, Punpcklqdq Vpunpcklqdq, Punpckhqdq Vpunpckhqdq, Packusdw Vpackusdw,
        Unpcklps Vunpcklps, Unpcklpd Vunpcklpd, Unpckhps Vunpckhps, Unpckhpd Vunpckhpd,
        Movsldup Vmovsldup, Movshdup Vmovshdup, Movddup Vmovddup, Aesenc Vaesenc,
        Aesenclast Vaesenclast, Aesdec Vaesdec, Aesdeclast Vaesdeclast, Aesimc Vaesimc,
    );
    same_as_sse!(raw, Plain, except on MMX;
        Punpckhbw Vpunpckhbw, Punpckhwd Vpunpckhwd, Punpckhdq Vpunpckhdq, Packsswb Vpacksswb,
        Packssdw Vpackssdw, Packuswb Vpackuswb, Pshufb Vpshufb, Phaddw Vphaddw, Phaddd Vphaddd,
        Phaddsw Vphaddsw, Phsubw Vphsubw, Phsubd Vphsubd, Phsubsw Vphsubsw,
    );
    same_as_sse!(raw, Shift;
        Psllw Vpsllw, Pslld Vpslld, Psllq Vpsllq, Psrlw Vpsrlw, Psrld Vpsrld, Psrlq Vpsrlq,
        Psraw Vpsraw, Psrad Vpsrad,
    );
    same_as_sse!(raw, Widen(8);
        Pmovsxbw Vpmovsxbw, Pmovsxwd Vpmovsxwd, Pmovsxdq Vpmovsxdq, Pmovzxbw Vpmovzxbw,
        Pmovzxwd Vpmovzxwd, Pmovzxdq Vpmovzxdq,
    );
    same_as_sse!(raw, Widen(4);
        Pmovsxbd Vpmovsxbd, Pmovsxwq Vpmovsxwq, Pmovzxbd Vpmovzxbd, Pmovzxwq Vpmovzxwq,
    );
    same_as_sse!(raw, Widen(2); Pmovsxbq Vpmovsxbq, Pmovzxbq Vpmovzxbq,);
    same_as_sse!(raw, Select; Pblendvb Vpblendvb, Blendvps Vblendvps, Blendvpd Vblendvpd,);
    irregular(raw)
}

fn irregular(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    let by_immediate = raw.op2_kind() == OpKind::Immediate8;
    Some(match raw.mnemonic() {
        Pshufd | Vpshufd => run!(Plain, with_immediate!(8, binary!(pshufd))),
        Pshufw | Pshuflw | Vpshuflw => run!(Plain, with_immediate!(8, binary!(pshuflw))),
        Pshufhw | Vpshufhw => run!(Plain, with_immediate!(8, binary!(pshufhw))),
        Shufps | Vshufps => run!(Plain, with_immediate!(8, binary!(shufps))),
        Shufpd | Vshufpd => run!(SplitImmediate(2), with_immediate!(4, binary!(shufpd))),
        Vpermilps if by_immediate => run!(
            Plain,
            "movaps xmm1, xmm2",
            with_immediate!(8, binary!(shufps))
        ),
        Vpermilpd if by_immediate => run!(
            SplitImmediate(2),
            "movaps xmm1, xmm2",
            with_immediate!(4, binary!(shufpd))
        ),
        Vpermilps => run!(Plain, "vpermilps xmm1, xmm1, xmm2"),
        Vpermilpd => run!(Plain, "vpermilpd xmm1, xmm1, xmm2"),
        Pblendw | Vpblendw => run!(Plain, with_immediate!(8, binary!(pblendw))),
        Blendps | Vblendps | Vpblendd => {
            run!(SplitImmediate(4), with_immediate!(4, binary!(blendps)))
        }
        Blendpd | Vblendpd => run!(SplitImmediate(2), with_immediate!(4, binary!(blendpd))),
        Mpsadbw | Vmpsadbw => run!(SplitImmediate(3), with_immediate!(4, binary!(mpsadbw))),
        Palignr if operand::uses_mmx(raw) => bind!(execute, Plain, align_quadwords),
        Palignr | Vpalignr => run!(Plain, with_immediate!(8, binary!(palignr))),
        Pslldq | Vpslldq => bind!(execute, Shift, |frame| shift_bytes(
            frame,
            u128::unbounded_shl
        )),
        Psrldq | Vpsrldq => bind!(execute, Shift, |frame| shift_bytes(
            frame,
            u128::unbounded_shr
        )),
        Vpsllvd => run!(Plain, "vpsllvd xmm1, xmm1, xmm2"),
        Vpsllvq => run!(Plain, "vpsllvq xmm1, xmm1, xmm2"),
        Vpsrlvd => run!(Plain, "vpsrlvd xmm1, xmm1, xmm2"),
        Vpsrlvq => run!(Plain, "vpsrlvq xmm1, xmm1, xmm2"),
        Vpsravd => run!(Plain, "vpsravd xmm1, xmm1, xmm2"),
        Ptest | Vptest => run!(Flags, binary!(ptest), report_flags!()),
        Vtestps => run!(Flags, binary!(vtestps), report_flags!()),
        Vtestpd => run!(Flags, binary!(vtestpd), report_flags!()),
        Pclmulqdq | Vpclmulqdq => run!(Plain, with_immediate!(5, binary!(pclmulqdq))),
        Aeskeygenassist | Vaeskeygenassist => {
            run!(Plain, with_immediate!(8, binary!(aeskeygenassist)))
        }
        Sha1msg1 => run!(Plain, binary!(sha1msg1)),
        Sha1msg2 => run!(Plain, binary!(sha1msg2)),
        Sha1nexte => run!(Plain, binary!(sha1nexte)),
        Sha1rnds4 => run!(Plain, with_immediate!(4, binary!(sha1rnds4))),
        Sha256msg1 => run!(Plain, binary!(sha256msg1)),
        Sha256msg2 => run!(Plain, binary!(sha256msg2)),
        Sha256rnds2 => run!(Select, binary!(sha256rnds2)),
        _ => return string_handler(raw),
    })
}

fn align_quadwords(frame: &mut Frame) {
    let joined = u128::from_le_bytes(frame.a) << 64 | u128::from(operand::element(&frame.b, 8, 0));
    frame.result = joined
        .unbounded_shr(8 * u32::from(frame.immediate))
        .to_le_bytes();
}

fn shift_bytes(frame: &mut Frame, shift: fn(u128, u32) -> u128) {
    frame.result =
        shift(u128::from_le_bytes(frame.a), 8 * u32::from(frame.immediate)).to_le_bytes();
}

/// Where a string comparison finds the lengths of its strings.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lengths {
    Terminated,
    EaxEdx,
    RaxRdx,
}

fn string_handler(raw: &Instruction) -> Option<Handler> {
    use Lengths::*;
    use Mnemonic::*;
    macro_rules! compare {
        ($mnemonic:ident, $result:literal) => {
            kernel!(
                "movd eax, xmm0; pextrd edx, xmm0, 1",
                with_immediate!(8, binary!($mnemonic)),
                report_flags!(),
                $result
            )
        };
    }
    const EXPLICIT_INDEX: Kernel = compare!(pcmpestri, "movd xmm1, ecx");
    const EXPLICIT_MASK: Kernel = compare!(pcmpestrm, "movdqa xmm1, xmm0");
    const IMPLICIT_INDEX: Kernel = compare!(pcmpistri, "movd xmm1, ecx");
    const IMPLICIT_MASK: Kernel = compare!(pcmpistrm, "movdqa xmm1, xmm0");
    Some(match raw.mnemonic() {
        Pcmpestri | Vpcmpestri => bind!(compare_strings, EaxEdx, Register::ECX, EXPLICIT_INDEX),
        Pcmpestri64 | Vpcmpestri64 => bind!(compare_strings, RaxRdx, Register::ECX, EXPLICIT_INDEX),
        Pcmpestrm | Vpcmpestrm => bind!(compare_strings, EaxEdx, Register::XMM0, EXPLICIT_MASK),
        Pcmpestrm64 | Vpcmpestrm64 => bind!(compare_strings, RaxRdx, Register::XMM0, EXPLICIT_MASK),
        Pcmpistri | Vpcmpistri => bind!(compare_strings, Terminated, Register::ECX, IMPLICIT_INDEX),
        Pcmpistrm | Vpcmpistrm => bind!(compare_strings, Terminated, Register::XMM0, IMPLICIT_MASK),
        _ => return None,
    })
}

fn compare_strings(
    cpu: &mut Cpu,
    insn: &Insn,
    lengths: Lengths,
    to: Register,
    kernel: Kernel,
) -> Result<(), Fault> {
    let mut lanes = Lanes::read(cpu, insn, Shape::Plain)?;
    let frame = &mut lanes.frames()[0];
    let (slots, _) = frame.c.as_chunks_mut();
    for (slot, register) in slots.iter_mut().zip([gpr::RAX, gpr::RDX]) {
        let length = cpu.state.gpr[register].cast_signed();
        let length = if lengths == Lengths::RaxRdx {
            length.clamp(-16, 16)
        } else {
            length
        };
        *slot = (length as i32).to_le_bytes();
    }
    kernel(frame);
    let mut value = [0; 64];
    value[..16].copy_from_slice(&frame.result);
    operand::write_register(cpu, insn, to, &value);
    set_status(cpu, frame.rflags);
    Ok(())
}
