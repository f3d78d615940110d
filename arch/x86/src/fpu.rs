//! The x87, MMX and SIMD registers.

/// The bits of MXCSR (SDM vol. 1, 10.2.3).
#[allow(missing_docs, reason = "each constant bears its name in the SDM")]
pub mod mxcsr {
    /// Invalid operation, denormal operand and divide by zero: found before a result is computed.
    pub const PRE_COMPUTATION: u32 = 0b111;
    pub const OE: u32 = 1 << 3;
    pub const UE: u32 = 1 << 4;
    pub const PE: u32 = 1 << 5;
    /// The flags of all six exceptions.
    pub const FLAGS: u32 = 0x3f;
    pub const DAZ: u32 = 1 << 6;
    /// The masks of all six exceptions.
    pub const MASKS: u32 = FLAGS << 7;
    pub const FTZ: u32 = 1 << 15;
    /// The bits that every processor has.
    pub const DEFINED: u32 = 0xffff;
    /// The value after a reset.
    pub const INITIAL: u32 = MASKS;

    /// The flags whose exceptions are not masked.
    #[inline]
    pub const fn unmasked(mxcsr: u32) -> u32 {
        !(mxcsr >> 7) & FLAGS
    }
}

/// The bits of the x87 status word (SDM vol. 1, 8.1.3).
#[allow(missing_docs, reason = "each constant bears its name in the SDM")]
pub mod status {
    /// The flags of all six exceptions. The control word has their masks in the same places.
    pub const EXCEPTIONS: u16 = 0x3f;
    pub const PE: u16 = 1 << 5;
    pub const SF: u16 = 1 << 6;
    pub const ES: u16 = 1 << 7;
    pub const TOP_SHIFT: u32 = 11;
    pub const TOP: u16 = 7 << TOP_SHIFT;
    pub const B: u16 = 1 << 15;
    /// The two bits that say that an exception is pending.
    pub const SUMMARY: u16 = ES | B;
}

/// The x87 control word after FNINIT.
pub const CONTROL_INITIAL: u16 = 0x37f;
/// The bits that the last x87 opcode has.
pub const OPCODE_MASK: u16 = 0x7ff;
/// The size of an x87 register.
pub const X87_SIZE: usize = 10;

/// One vector register at its widest, little-endian. XMM and YMM are its first 16 and 32 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
pub struct Vector(pub [u8; 64]);

/// The state that XSAVE manages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct FpuState {
    /// ZMM0 to ZMM31.
    pub vectors: [Vector; 32],
    /// K0 to K7.
    pub opmasks: [u64; 8],
    /// The SIMD control and status register.
    pub mxcsr: u32,
    /// The physical registers R0 to R7, of which 10 bytes count. MMn is the first 8 bytes of Rn.
    pub x87: [[u8; 16]; 8],
    /// The x87 control word.
    pub fcw: u16,
    /// The x87 status word.
    pub fsw: u16,
    /// The abridged tag word: bit n is set when Rn is not empty.
    pub ftw: u8,
    /// The last x87 opcode.
    pub fop: u16,
    /// The offset of the last x87 instruction.
    pub fip: u64,
    /// The selector of the last x87 instruction.
    pub fcs: u16,
    /// The offset of the last x87 memory operand.
    pub fdp: u64,
    /// The selector of the last x87 memory operand.
    pub fds: u16,
}

impl Default for FpuState {
    /// The initial configuration of every state component (SDM vol. 1, 13.6).
    fn default() -> Self {
        Self {
            vectors: [Vector([0; 64]); 32],
            opmasks: [0; 8],
            mxcsr: mxcsr::INITIAL,
            x87: [[0; 16]; 8],
            fcw: CONTROL_INITIAL,
            fsw: 0,
            ftw: 0,
            fop: 0,
            fip: 0,
            fcs: 0,
            fdp: 0,
            fds: 0,
        }
    }
}
