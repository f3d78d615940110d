//! Which instructions a CPUID table allows.

use iced_x86::{Code, CpuidFeature as Needs, Instruction, Mnemonic};
use vmm_x86::cpuid::{Cpuid, Feature, Vendor};

/// 0F 0D without a memory operand, which is a no-op on Intel.
fn is_prefetch_of_register(raw: &Instruction) -> bool {
    use Code::{Reservednop_rm16_r16_0F0D, Reservednop_rm32_r32_0F0D, Reservednop_rm64_r64_0F0D};
    matches!(
        raw.code(),
        Reservednop_rm16_r16_0F0D | Reservednop_rm32_r32_0F0D | Reservednop_rm64_r64_0F0D
    )
}

/// Whether a processor with this table executes the instruction.
pub(super) fn offered(cpuid: &Cpuid, raw: &Instruction) -> bool {
    if cpuid.vendor() == Vendor::Amd && is_prefetch_of_register(raw) {
        return false;
    }
    let mut needed = raw.cpuid_features().iter();
    needed.all(|&needs| is_met(cpuid, needs, raw))
}

/// Whether the table has what `raw` needs of one extension.
fn is_met(cpuid: &Cpuid, needs: Needs, raw: &Instruction) -> bool {
    let feature = match needs {
        Needs::INTEL8086
        | Needs::INTEL186
        | Needs::INTEL286
        | Needs::INTEL386
        | Needs::INTEL486 => return true,
        Needs::X64 | Needs::CPUID | Needs::RDPMC | Needs::MULTIBYTENOP | Needs::PAUSE => {
            return true;
        }
        // Hints, which a processor without the feature takes for no-ops.
        Needs::CET_IBT
        | Needs::CLDEMOTE
        | Needs::PREFETCHITI
        | Needs::PREFETCHW
        | Needs::PREFETCHWT1 => {
            return true;
        }
        Needs::CET_SS => return matches!(raw.mnemonic(), Mnemonic::Rdsspd | Mnemonic::Rdsspq),
        Needs::VMX | Needs::SVM
            if matches!(raw.mnemonic(), Mnemonic::Vmcall | Mnemonic::Vmmcall) =>
        {
            Feature::Hypervisor
        }
        Needs::FPU | Needs::FPU287 | Needs::FPU387 => Feature::Fpu,
        Needs::ADX => Feature::Adx,
        Needs::AES => Feature::Aes,
        Needs::AVX => Feature::Avx,
        Needs::AVX2 => Feature::Avx2,
        Needs::AVX512F => Feature::Avx512F,
        Needs::AVX512BW => Feature::Avx512Bw,
        Needs::AVX512DQ => Feature::Avx512Dq,
        Needs::AVX512VL => Feature::Avx512Vl,
        Needs::AVX512_VBMI2 => Feature::Avx512Vbmi2,
        Needs::BMI1 => Feature::Bmi1,
        Needs::BMI2 => Feature::Bmi2,
        Needs::CLFLUSHOPT => Feature::Clflushopt,
        Needs::CLFSH => Feature::Clflush,
        Needs::CLWB => Feature::Clwb,
        Needs::CMOV => Feature::Cmov,
        Needs::CMPXCHG16B => Feature::Cx16,
        Needs::CX8 => Feature::Cx8,
        Needs::F16C => Feature::F16c,
        Needs::FMA => Feature::Fma,
        Needs::FSGSBASE => Feature::Fsgsbase,
        Needs::FXSR => Feature::Fxsr,
        Needs::INVPCID => Feature::Invpcid,
        Needs::LZCNT => Feature::Lzcnt,
        Needs::MMX => Feature::Mmx,
        Needs::MONITOR => Feature::Monitor,
        Needs::MOVBE => Feature::Movbe,
        Needs::MSR => Feature::Msr,
        Needs::PCLMULQDQ => Feature::Pclmulqdq,
        Needs::POPCNT => Feature::Popcnt,
        Needs::RDPID => Feature::Rdpid,
        Needs::RDRAND => Feature::Rdrand,
        Needs::RDSEED => Feature::Rdseed,
        Needs::RDTSCP => Feature::Rdtscp,
        Needs::SEP => Feature::Sep,
        Needs::SHA => Feature::Sha,
        Needs::SMAP => Feature::Smap,
        Needs::SSE => Feature::Sse,
        Needs::SSE2 => Feature::Sse2,
        Needs::SSE3 => Feature::Sse3,
        Needs::SSSE3 => Feature::Ssse3,
        Needs::SSE4_1 => Feature::Sse41,
        Needs::SSE4_2 => Feature::Sse42,
        Needs::SYSCALL => Feature::Syscall,
        Needs::TSC => Feature::Tsc,
        Needs::VAES => Feature::Vaes,
        Needs::VPCLMULQDQ => Feature::Vpclmulqdq,
        Needs::XSAVE => Feature::Xsave,
        Needs::XSAVEC => Feature::Xsavec,
        Needs::XSAVEOPT => Feature::Xsaveopt,
        Needs::XSAVES => Feature::Xsaves,
        _ => return false,
    };
    cpuid.has(feature)
}
