//! Single instructions of the host's SIMD unit, as functions. All the `unsafe` of this module tree
//! is written here.

use iced_x86::{CpuidFeature, Instruction};
use vmm_x86::cpuid::{Cpuid, Feature};

/// The contents of an XMM register.
pub(super) type Lane = [u8; 16];

/// The inputs and outputs of a [`Kernel`]. Assembly reaches them through `field!`.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
pub(super) struct Frame {
    /// The first source, loaded into XMM1.
    pub a: Lane,
    /// The second source, loaded into XMM2.
    pub b: Lane,
    /// The third source, loaded into XMM0.
    pub c: Lane,
    /// XMM1 afterwards.
    pub result: Lane,
    /// RFLAGS afterwards, from kernels that report it.
    pub rflags: u64,
    /// MXCSR before and afterwards, for floating-point kernels.
    pub mxcsr: u32,
    pub immediate: u8,
}

/// The operand for a field of the [`Frame`] that RDI points to.
#[rustfmt::skip]
macro_rules! field {
    (a) => { "[rdi]" };
    (b) => { "[rdi + 16]" };
    (c) => { "[rdi + 32]" };
    (result) => { "[rdi + 48]" };
    (rflags) => { "[rdi + 64]" };
    (mxcsr) => { "[rdi + 72]" };
    (immediate) => { "[rdi + 76]" };
}

const _: () = {
    use std::mem::offset_of;
    assert!(offset_of!(Frame, a) == 0);
    assert!(offset_of!(Frame, b) == 16);
    assert!(offset_of!(Frame, c) == 32);
    assert!(offset_of!(Frame, result) == 48);
    assert!(offset_of!(Frame, rflags) == 64);
    assert!(offset_of!(Frame, mxcsr) == 72);
    assert!(offset_of!(Frame, immediate) == 76);
};

/// Runs one instruction on the host.
pub(super) type Kernel = fn(&mut Frame);

/// Whether the host has every extension that the instruction belongs to. A CPU template can offer
/// more.
pub(super) fn executes(instruction: &Instruction) -> bool {
    instruction.cpuid_features().iter().copied().all(host_has)
}

fn host_has(extension: CpuidFeature) -> bool {
    let feature = match extension {
        CpuidFeature::MMX | CpuidFeature::SSE | CpuidFeature::SSE2 => Feature::Sse2,
        CpuidFeature::SSE3 => Feature::Sse3,
        CpuidFeature::SSSE3 => Feature::Ssse3,
        CpuidFeature::SSE4_1 => Feature::Sse41,
        CpuidFeature::SSE4_2 => Feature::Sse42,
        CpuidFeature::AES => Feature::Aes,
        CpuidFeature::VAES => Feature::Vaes,
        CpuidFeature::PCLMULQDQ => Feature::Pclmulqdq,
        CpuidFeature::VPCLMULQDQ => Feature::Vpclmulqdq,
        CpuidFeature::SHA => Feature::Sha,
        CpuidFeature::AVX => Feature::Avx,
        CpuidFeature::AVX2 => Feature::Avx2,
        CpuidFeature::FMA => Feature::Fma,
        CpuidFeature::F16C => Feature::F16c,
        _ => return false,
    };
    Cpuid::host().has(feature)
}

/// A [`Kernel`] of these lines of assembly, which work on registers only and leave their result in
/// XMM1.
///
/// After `float:`, they run under the frame's MXCSR with every exception masked.
macro_rules! kernel {
    (float: $($line:expr),+) => {
        kernel!(
            "push rax",
            "stmxcsr [rsp]",
            // Keep the rounding mode, DAZ and FTZ, so that no reserved bit is ever loaded.
            concat!("and dword ptr ", field!(mxcsr), ", 0xe040"),
            // Mask every exception.
            concat!("or dword ptr ", field!(mxcsr), ", 0x1f80"),
            concat!("ldmxcsr ", field!(mxcsr)),
            $($line,)+
            concat!("stmxcsr ", field!(mxcsr)),
            "ldmxcsr [rsp]",
            "pop rax"
        )
    };
    ($($line:expr),+) => {{
        #[allow(unsafe_code, reason = "runs an instruction of the host")]
        fn kernel(frame: &mut $crate::simd::host::Frame) {
            // SAFETY: the code touches only the frame, the stack below RSP and caller-saved
            // registers, and leaves MXCSR and the x87 stack as it found them. It raises no
            // exception: handlers are given out only for instructions that the host `executes`, and
            // floating-point exceptions are masked.
            unsafe {
                std::arch::asm!(
                    concat!("movdqa xmm1, ", field!(a)),
                    concat!("movdqa xmm2, ", field!(b)),
                    concat!("movdqa xmm0, ", field!(c)),
                    $($line,)+
                    concat!("movdqa ", field!(result), ", xmm1"),
                    in("rdi") frame,
                    clobber_abi("sysv64"),
                );
            }
        }
        kernel
    }};
}

/// The line that applies an instruction to the first two sources.
macro_rules! binary {
    ($mnemonic:ident) => {
        concat!(stringify!($mnemonic), " xmm1, xmm2")
    };
}

/// The lines that apply an instruction to the low halves of the first two sources, in MMX
/// registers.
macro_rules! on_mmx {
    ($mnemonic:ident) => {
        concat!(
            "movdq2q mm0, xmm1; movdq2q mm1, xmm2;",
            stringify!($mnemonic),
            " mm0, mm1; movq2dq xmm1, mm0; emms"
        )
    };
}

/// The lines that complete an instruction with the frame's immediate, of which 4, 5 or 8 bits
/// count.
///
/// The interpreter generates no code at run time, so they call into a table that has an 8-byte
/// entry for each value.
macro_rules! with_immediate {
    (4, $line:expr) => {
        with_immediate!("0x0f", "0", $line)
    };
    (5, $line:expr) => {
        with_immediate!("0x1f", "0,1", $line)
    };
    (8, $line:expr) => {
        with_immediate!("0xff", "0,1,2,3,4,5,6,7,8,9,a,b,c,d,e,f", $line)
    };
    ($mask:literal, $high_digits:literal, $line:expr) => {
        concat!(
            concat!("movzx esi, byte ptr ", field!(immediate), "\n"),
            concat!("and esi, ", $mask, "\n"),
            "lea r8, [rip + 2f]\n lea r8, [r8 + 8 * rsi]\n call r8\n jmp 3f\n",
            ".balign 8\n 2:\n",
            concat!(
                ".irp high,",
                $high_digits,
                "\n.irp low,0,1,2,3,4,5,6,7,8,9,a,b,c,d,e,f\n"
            ),
            concat!($line, ", 0x\\high\\low\n ret\n .balign 8\n"),
            ".endr\n.endr\n 3:",
        )
    };
}

/// The lines that report RFLAGS in the frame.
macro_rules! report_flags {
    () => {
        concat!("pushfq; pop qword ptr ", field!(rflags))
    };
}
