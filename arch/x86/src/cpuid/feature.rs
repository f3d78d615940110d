//! The feature flags that a guest may be shown.

use super::numbers::*;

/// The registers that hold feature flags, as (leaf, subleaf, register).
pub(super) const WORDS: [(u32, u32, usize); 15] = [
    (FEATURES, 0, EDX),
    (FEATURES, 0, ECX),
    (POWER, 0, EAX),
    (STRUCTURED_FEATURES, 0, EBX),
    (STRUCTURED_FEATURES, 0, ECX),
    (STRUCTURED_FEATURES, 0, EDX),
    (STRUCTURED_FEATURES, 1, EAX),
    (STRUCTURED_FEATURES, 2, EDX),
    (XSAVE_LEAF, 1, EAX),
    (EXTENDED_FEATURES, 0, EDX),
    (EXTENDED_FEATURES, 0, ECX),
    (ADVANCED_POWER, 0, EDX),
    (ADDRESS_SIZES, 0, EBX),
    (AMD_FEATURES_2, 0, EAX),
    (AMD_FEATURES_2, 0, ECX),
];

macro_rules! features {
    ($($word:literal => { $($name:ident = $bit:literal),* $(,)? })*) => {
        /// A feature flag, named as in Intel's or AMD's manual. A flag without a variant reaches a
        /// guest only through a template.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "each variant bears its name in the manuals")]
        #[non_exhaustive]
        #[repr(u16)]
        pub enum Feature {
            $($($name = $word * 32 + $bit,)*)*
        }

        impl Feature {
            /// Every feature.
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];
        }
    };
}

// Each group is the flags of one register, by its index in `WORDS`.
features! {
    0 => {
        Fpu = 0, Vme = 1, De = 2, Pse = 3, Tsc = 4, Msr = 5, Pae = 6, Mce = 7, Cx8 = 8, Apic = 9,
        Sep = 11, Mtrr = 12, Pge = 13, Mca = 14, Cmov = 15, Pat = 16, Pse36 = 17, Clflush = 19,
        Mmx = 23, Fxsr = 24, Sse = 25, Sse2 = 26, SelfSnoop = 27, Htt = 28,
    }
    1 => {
        Sse3 = 0, Pclmulqdq = 1, Monitor = 3, Ssse3 = 9, Fma = 12, Cx16 = 13, Pcid = 17, Sse41 = 19,
        Sse42 = 20, X2Apic = 21, Movbe = 22, Popcnt = 23, TscDeadline = 24, Aes = 25, Xsave = 26,
        Osxsave = 27, Avx = 28, F16c = 29, Rdrand = 30, Hypervisor = 31,
    }
    2 => { Arat = 2 }
    3 => {
        Fsgsbase = 0, TscAdjust = 1, Bmi1 = 3, Avx2 = 5, FdpExceptionOnly = 6, Smep = 7, Bmi2 = 8,
        Erms = 9, Invpcid = 10, ZeroFcsFds = 13, Avx512F = 16, Avx512Dq = 17, Rdseed = 18, Adx = 19,
        Smap = 20, Avx512Ifma = 21, Clflushopt = 23, Clwb = 24, Avx512Cd = 28, Sha = 29,
        Avx512Bw = 30, Avx512Vl = 31,
    }
    4 => {
        Avx512Vbmi = 1, Umip = 2, Avx512Vbmi2 = 6, Gfni = 8, Vaes = 9, Vpclmulqdq = 10,
        Avx512Vnni = 11, Avx512Bitalg = 12, Avx512Vpopcntdq = 14, Rdpid = 22,
    }
    5 => {
        Fsrm = 4, Avx512Vp2intersect = 8, MdClear = 10, Avx512Fp16 = 23, SpecCtrl = 26, Stibp = 27,
        L1dFlush = 28, ArchCapabilities = 29, Ssbd = 31,
    }
    6 => { AvxVnni = 4, Avx512Bf16 = 5, Fzrm = 10, Fsrs = 11, Fsrc = 12 }
    7 => { Psfd = 0, IpredCtrl = 1, RrsbaCtrl = 2, BhiCtrl = 4, McdtNo = 5 }
    8 => { Xsaveopt = 0, Xsavec = 1, Xgetbv1 = 2, Xsaves = 3 }
    9 => { Syscall = 11, Nx = 20, Page1Gb = 26, Rdtscp = 27, LongMode = 29 }
    10 => {
        LahfLm = 0, CmpLegacy = 1, Cr8Legacy = 4, Lzcnt = 5, MisalignedSse = 7, Prefetchw = 8,
        TopologyExtensions = 22,
    }
    11 => { InvariantTsc = 8 }
    12 => {
        XsaveErrorPointers = 2, AmdIbpb = 12, AmdIbrs = 14, AmdStibp = 15, AmdStibpAlwaysOn = 17,
        AmdSsbd = 24, VirtSsbd = 25, SsbNo = 26, AmdPsfd = 28, BtcNo = 29, IbpbRet = 30,
    }
    13 => {
        LfenceSerializes = 2, VerwClear = 5, NullSelectorClearsBase = 6, Sbpb = 27, IbpbBrtype = 28,
        SrsoNo = 29,
    }
    14 => { TsaSqNo = 1, TsaL1No = 2 }
}

impl Feature {
    /// The index into [`WORDS`] of the register that holds the flag.
    #[inline]
    pub(super) const fn word(self) -> usize {
        self as usize / 32
    }

    /// The flag's bit in that register.
    #[inline]
    pub(super) const fn mask(self) -> u32 {
        1 << (self as u32 % 32)
    }
}
