//! Which flag of CPUID offers an instruction form, written apart from the emulator's own table.

use iced_x86::{Code, CpuidFeature};
use vmm_x86::cpuid::{Cpuid, Feature};

/// Whether a processor with this table has the extension.
fn offers(cpuid: &Cpuid, feature: CpuidFeature) -> bool {
    use CpuidFeature::*;
    use Feature::*;
    cpuid.has(match feature {
        INTEL8086 | INTEL186 | INTEL286 | INTEL386 | INTEL486 | X64 | CPUID | MULTIBYTENOP
        | PAUSE | RDPMC => LongMode,
        FPU | FPU287 | FPU387 => Fpu,
        ADX => Adx,
        AES => Aes,
        AVX => Avx,
        AVX2 => Avx2,
        AVX512BW => Avx512Bw,
        AVX512DQ => Avx512Dq,
        AVX512F => Avx512F,
        AVX512VL => Avx512Vl,
        AVX512_VBMI2 => Avx512Vbmi2,
        BMI1 => Bmi1,
        BMI2 => Bmi2,
        CLFLUSHOPT => Clflushopt,
        CLFSH => Clflush,
        CLWB => Clwb,
        CMOV => Cmov,
        CMPXCHG16B => Cx16,
        CX8 => Cx8,
        F16C => F16c,
        FMA => Fma,
        FSGSBASE => Fsgsbase,
        FXSR => Fxsr,
        INVPCID => Invpcid,
        LZCNT => Lzcnt,
        MMX => Mmx,
        MONITOR => Monitor,
        MOVBE => Movbe,
        MSR => Msr,
        PCLMULQDQ => Pclmulqdq,
        POPCNT => Popcnt,
        PREFETCHW => Prefetchw,
        RDPID => Rdpid,
        RDRAND => Rdrand,
        RDSEED => Rdseed,
        RDTSCP => Rdtscp,
        SEP => Sep,
        SHA => Sha,
        SMAP => Smap,
        SSE => Sse,
        SSE2 => Sse2,
        SSE3 => Sse3,
        SSE4_1 => Sse41,
        SSE4_2 => Sse42,
        SSSE3 => Ssse3,
        SYSCALL => Syscall,
        TSC => Tsc,
        VAES => Vaes,
        VPCLMULQDQ => Vpclmulqdq,
        XSAVE => Xsave,
        XSAVEC => Xsavec,
        XSAVEOPT => Xsaveopt,
        XSAVES => Xsaves,
        _ => return false,
    })
}

/// Whether a processor with this table has the form.
pub fn advertises(cpuid: &Cpuid, code: Code) -> bool {
    code.cpuid_features()
        .iter()
        .all(|&feature| offers(cpuid, feature))
}

/// Whether the form belongs to AVX-512.
pub fn is_avx512(code: Code) -> bool {
    code.encoding() == iced_x86::EncodingKind::EVEX
        || format!("{:?}", code.cpuid_features()).contains("AVX512")
}
