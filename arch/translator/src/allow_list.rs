//! The allow-list: which instructions become host code, and in what way. All others call the
//! interpreter.

use iced_x86::{Code, CpuidFeature as Needs, EncodingKind, Instruction, Mnemonic as M, OpKind};
use vmm_emulator::internals::{Insn, Privilege};
use vmm_x86::cpuid::{Cpuid, Feature};

use crate::context::Variant;
use crate::plan::{Kind, Unit};

/// How an instruction is compiled, and the unit that it needs, if it is on the list.
pub fn classify(insn: &Insn, variant: Variant, cpuid: &Cpuid) -> Option<(Kind, Option<Unit>)> {
    if let Some(kind) = integer(insn, variant) {
        return Some((kind, None));
    }
    let raw = &insn.raw;
    let is_x87 = |needs: &Needs| matches!(needs, Needs::FPU | Needs::FPU287 | Needs::FPU387);
    if raw.cpuid_features().iter().any(is_x87) {
        // Host code records every pointer and selector.
        if cpuid.has(Feature::FdpExceptionOnly) || cpuid.has(Feature::ZeroFcsFds) {
            return None;
        }
        return Some((x87(raw)?, Some(Unit::X87)));
    }
    // The host's would reach the eight registers that 32-bit code does not have.
    if variant.is_narrow() && matches!(raw.mnemonic(), M::Vzeroupper | M::Vzeroall) {
        return None;
    }
    let unit = if raw.encoding() == EncodingKind::Legacy {
        Unit::Sse
    } else {
        Unit::Avx
    };
    vector(raw).map(|kind| (kind, Some(unit)))
}

fn integer(insn: &Insn, variant: Variant) -> Option<Kind> {
    let raw = &insn.raw;
    let in_memory = raw.op0_kind() == OpKind::Memory;
    let privileged = |kind| (variant.privilege() != Privilege::User).then_some(kind);
    Some(match raw.mnemonic() {
        M::Nop
        | M::Reservednop
        | M::Endbr32
        | M::Endbr64
        | M::Rdsspd
        | M::Rdsspq
        | M::Lfence
        | M::Sfence => Kind::Nop,
        M::Prefetchnta
        | M::Prefetcht0
        | M::Prefetcht1
        | M::Prefetcht2
        | M::Prefetch
        | M::Prefetchw => Kind::Nop,
        M::Mov | M::Movnti | M::Movzx | M::Movsx | M::Movsxd | M::Movbe | M::Bswap | M::Xchg => {
            Kind::Native
        }
        M::Cbw | M::Cwde | M::Cdqe | M::Cwd | M::Cdq | M::Cqo => Kind::Native,
        M::Add | M::Adc | M::Sub | M::Sbb | M::And | M::Or | M::Xor | M::Cmp | M::Test => {
            Kind::Native
        }
        M::Inc | M::Dec | M::Neg | M::Not | M::Mul | M::Imul | M::Mulx | M::Adcx | M::Adox => {
            Kind::Native
        }
        M::Xadd | M::Cmpxchg | M::Clc | M::Stc | M::Cmc | M::Lahf | M::Sahf | M::Mfence => {
            Kind::Native
        }
        M::Bsf
        | M::Bsr
        | M::Tzcnt
        | M::Lzcnt
        | M::Popcnt
        | M::Crc32
        | M::Blsi
        | M::Blsmsk
        | M::Blsr => Kind::Native,
        M::Andn
        | M::Bextr
        | M::Bzhi
        | M::Pdep
        | M::Pext
        | M::Shlx
        | M::Shrx
        | M::Sarx
        | M::Rorx => Kind::Native,
        M::Seto | M::Setno | M::Setb | M::Setae | M::Sete | M::Setne | M::Setbe | M::Seta => {
            Kind::Native
        }
        M::Sets | M::Setns | M::Setp | M::Setnp | M::Setl | M::Setge | M::Setle | M::Setg => {
            Kind::Native
        }
        M::Cmovo
        | M::Cmovno
        | M::Cmovb
        | M::Cmovae
        | M::Cmove
        | M::Cmovne
        | M::Cmovbe
        | M::Cmova => Kind::Native,
        M::Cmovs
        | M::Cmovns
        | M::Cmovp
        | M::Cmovnp
        | M::Cmovl
        | M::Cmovge
        | M::Cmovle
        | M::Cmovg => Kind::Native,
        M::Shl
        | M::Sal
        | M::Shr
        | M::Sar
        | M::Rol
        | M::Ror
        | M::Rcl
        | M::Rcr
        | M::Shld
        | M::Shrd => {
            if raw.op_kind(raw.op_count() - 1) == OpKind::Register {
                Kind::NativeWithRcx
            } else {
                Kind::Native
            }
        }
        M::Cmpxchg8b | M::Cmpxchg16b => Kind::NativeWithRcx,
        M::Bt | M::Bts | M::Btr | M::Btc if !in_memory || raw.op1_kind() != OpKind::Register => {
            Kind::Native
        }
        M::Bt | M::Bts | M::Btr | M::Btc if insn.size >= 4 && !variant.is_narrow() => {
            Kind::BitString
        }
        M::Div | M::Idiv if insn.size >= 4 => Kind::Divide,
        M::Lea => Kind::Lea,
        M::Cli => privileged(Kind::Cli)?,
        M::Sti => privileged(Kind::Sti)?,
        M::Clac => privileged(Kind::Clac)?,
        M::Stac => privileged(Kind::Stac)?,
        M::Swapgs => privileged(Kind::Swapgs)?,
        _ => match raw.code() {
            Code::Push_r64 | Code::Push_rm64 | Code::Pushq_imm8 | Code::Pushq_imm32 => Kind::Push,
            Code::Push_r32 | Code::Push_rm32 | Code::Pushd_imm8 | Code::Pushd_imm32 => Kind::Push,
            Code::Pop_r64 | Code::Pop_rm64 | Code::Pop_r32 | Code::Pop_rm32 if !in_memory => {
                Kind::Pop
            }
            Code::Pushfq => Kind::Pushf,
            Code::Leaveq | Code::Leaved => Kind::Leave,
            Code::Jmp_rel8_64 | Code::Jmp_rel32_64 | Code::Jmp_rm64 => Kind::Jump,
            Code::Jmp_rel8_32 | Code::Jmp_rel32_32 | Code::Jmp_rm32 => Kind::Jump,
            Code::Call_rel32_64 | Code::Call_rm64 | Code::Call_rel32_32 | Code::Call_rm32 => {
                Kind::Call
            }
            Code::Retnq | Code::Retnd => Kind::Return,
            _ if raw.is_jcc_short_or_near() && raw.op0_kind() != OpKind::NearBranch16 => {
                Kind::Branch
            }
            _ => return None,
        },
    })
}

/// With all exceptions masked, no x87 instruction can fault on the host but for its memory operand.
fn x87(raw: &Instruction) -> Option<Kind> {
    match raw.mnemonic() {
        M::Fnstsw | M::Fnstcw => Some(Kind::Native),
        M::Fldcw | M::Fldenv | M::Fnstenv | M::Frstor | M::Fnsave | M::Fninit | M::Fnclex => None,
        M::Fneni | M::Fndisi | M::Fnsetpm => None,
        _ => Some(Kind::X87),
    }
}

/// With all exceptions masked, a vector instruction can fault on the host only for its memory
/// operand. Those that reach memory in another way than through all of that operand, or that touch
/// the MMX registers, are left out.
fn vector(raw: &Instruction) -> Option<Kind> {
    use Needs::{
        AES, AVX, AVX2, F16C, FMA, PCLMULQDQ, SHA, SSE, SSE2, SSE3, SSE4_1, SSE4_2, SSSE3,
    };
    let listed = |needs: &Needs| {
        matches!(
            needs,
            SSE | SSE2
                | SSE3
                | SSSE3
                | SSE4_1
                | SSE4_2
                | AVX
                | AVX2
                | FMA
                | F16C
                | AES
                | PCLMULQDQ
                | SHA
        )
    };
    let has_vector =
        (0..raw.op_count()).any(|operand| raw.op_register(operand).is_vector_register());
    match raw.mnemonic() {
        _ if !raw.cpuid_features().iter().all(listed) || raw.is_vsib() => None,
        M::Maskmovdqu
        | M::Vmaskmovdqu
        | M::Vmaskmovps
        | M::Vmaskmovpd
        | M::Vpmaskmovd
        | M::Vpmaskmovq => None,
        M::Cvtpi2ps | M::Cvtpi2pd => None,
        M::Pcmpestri | M::Pcmpestri64 | M::Pcmpistri => Some(Kind::NativeWithRcx),
        M::Vpcmpestri | M::Vpcmpestri64 | M::Vpcmpistri => Some(Kind::NativeWithRcx),
        M::Cvtss2si | M::Cvttss2si | M::Cvtsd2si | M::Cvttsd2si => Some(Kind::Native),
        M::Vcvtss2si
        | M::Vcvttss2si
        | M::Vcvtsd2si
        | M::Vcvttsd2si
        | M::Vzeroupper
        | M::Vzeroall => Some(Kind::Native),
        _ => has_vector.then_some(Kind::Native),
    }
}
