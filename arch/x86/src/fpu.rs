//! The x87, MMX and SIMD registers.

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
            mxcsr: 0x1f80,
            x87: [[0; 16]; 8],
            fcw: 0x37f,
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
