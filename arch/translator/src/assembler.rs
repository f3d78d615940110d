//! Encodes host instructions into one section of the cache. None of those with a method of their
//! own changes a flag.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use crate::registers::sized;

/// The size of the distance that ends a jump or a call.
pub const DISTANCE: u32 = 4;
const JMP_SIZE: u8 = 5;
const LOOP: u8 = 0xe2;
const JRCXZ: u8 = 0xe3;
const CALL: u8 = 0xe8;
const JMP: u8 = 0xe9;
/// The opcode of JO with a 32-bit distance. The other conditions are added to its second byte.
const JCC: [u8; 2] = [0x0f, 0x80];

/// An instruction could not be encoded.
pub struct Unencodable;

/// How a jump is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Jump {
    Always,
    Call,
    /// With the condition as the low four bits of an opcode encode it.
    If(u8),
}

/// What a guard wants of RCX. LOOP and JRCXZ are the only conditional jumps that ignore the flags.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    One,
    NotZero,
}

/// Memory at a 32-bit address.
pub fn absolute(address: u32) -> MemoryOperand {
    MemoryOperand::with_displ(address.into(), 8)
}

/// An element of the table of 64-bit words at a 32-bit address.
pub fn element(table: u32, index: Register) -> MemoryOperand {
    MemoryOperand::with_index_scale_displ_size(index, 8, table.into(), 8)
}

/// Memory at `base + index * scale + displacement`. Either register may be missing.
pub fn indexed(base: Register, index: Register, scale: u32, displacement: i32) -> MemoryOperand {
    let size = if base == Register::None {
        8
    } else {
        (displacement != 0).into()
    };
    let scale = if index == Register::None { 1 } else { scale };
    MemoryOperand::with_base_index_scale_displ_size(base, index, scale, displacement.into(), size)
}

pub fn offset(base: Register, displacement: i32) -> MemoryOperand {
    indexed(base, Register::None, 1, displacement)
}

pub fn sum(base: Register, index: Register, displacement: i32) -> MemoryOperand {
    indexed(base, index, 1, displacement)
}

/// The bytes of a jump's distance, for the jump that ends at `site`.
pub fn distance(site: u32, target: u32) -> [u8; DISTANCE as usize] {
    target.wrapping_sub(site).to_le_bytes()
}

/// The form of MOV that writes this register of 32 or 64 bits.
fn mov_into(register: Register) -> Code {
    if register.is_gpr64() {
        Code::Mov_r64_rm64
    } else {
        Code::Mov_r32_rm32
    }
}

/// Positions are offsets in the cache. A *site* is the position just after a jump, by which it can
/// be redirected.
pub struct Assembler {
    encoder: Encoder,
    start: u32,
    here: u32,
    quick_loop: bool,
    failed: bool,
}

impl Assembler {
    pub fn new(start: u32, quick_loop: bool) -> Self {
        Self {
            encoder: Encoder::new(64),
            start,
            here: start,
            quick_loop,
            failed: false,
        }
    }

    pub fn here(&self) -> u32 {
        self.here
    }

    /// Hands the code so far, with its position, to `write`. After a failure, the code is dropped.
    pub fn finish(&mut self, write: impl FnOnce(u32, &[u8])) -> Result<(), Unencodable> {
        let mut code = self.encoder.take_buffer();
        let failed = std::mem::take(&mut self.failed);
        if !failed {
            write(self.start, &code);
        }
        code.clear();
        self.encoder.set_buffer(code);
        if failed {
            self.move_to(self.start);
            return Err(Unencodable);
        }
        self.move_to(self.here);
        Ok(())
    }

    /// Goes on at another position. No code is pending.
    pub fn move_to(&mut self, position: u32) {
        self.start = position;
        self.here = position;
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.encoder.write_u8(byte);
        }
        self.here += bytes.len() as u32;
    }

    pub fn emit(&mut self, instruction: Result<Instruction, IcedError>) {
        let encoded = match instruction {
            Ok(instruction) => self.encoder.encode(&instruction, 0),
            Err(error) => Err(error),
        };
        match encoded {
            Ok(length) => self.here += length as u32,
            Err(error) => {
                debug_assert!(
                    false,
                    "the allow-list admits what cannot be encoded: {error}"
                );
                self.failed = true;
            }
        }
    }

    /// Moves 32 or 64 bits.
    pub fn mov(&mut self, to: Register, from: Register) {
        self.emit(Instruction::with2(mov_into(to), to, from));
    }

    /// Loads 32 or 64 bits.
    pub fn load(&mut self, to: Register, from: MemoryOperand) {
        self.emit(Instruction::with2(mov_into(to), to, from));
    }

    /// Stores 32 or 64 bits.
    pub fn store(&mut self, to: MemoryOperand, from: Register) {
        let code = if from.is_gpr64() {
            Code::Mov_rm64_r64
        } else {
            Code::Mov_rm32_r32
        };
        self.emit(Instruction::with2(code, to, from));
    }

    /// Sets a register to a zero-extended value.
    pub fn set(&mut self, to: Register, value: u32) {
        self.emit(Instruction::with2(Code::Mov_r32_imm32, sized(to, 4), value));
    }

    pub fn set_wide(&mut self, to: Register, value: u64) {
        self.emit(Instruction::with2(Code::Mov_r64_imm64, to, value));
    }

    pub fn store_32(&mut self, to: MemoryOperand, value: u32) {
        self.emit(Instruction::with2(Code::Mov_rm32_imm32, to, value));
    }

    /// Stores a value that is sign-extended to 64 bits.
    pub fn store_64(&mut self, to: MemoryOperand, value: i32) {
        self.emit(Instruction::with2(Code::Mov_rm64_imm32, to, value));
    }

    pub fn lea(&mut self, to: Register, from: MemoryOperand) {
        let code = match to.size() {
            8 => Code::Lea_r64_m,
            4 => Code::Lea_r32_m,
            _ => Code::Lea_r16_m,
        };
        self.emit(Instruction::with2(code, to, from));
    }

    pub fn rotate_right(&mut self, to: Register, from: Register, count: u32) {
        let code = if to.is_gpr64() {
            Code::VEX_Rorx_r64_rm64_imm8
        } else {
            Code::VEX_Rorx_r32_rm32_imm8
        };
        self.emit(Instruction::with3(code, to, from, count));
    }

    /// Sets `to` to the low 16 bits of `from`.
    pub fn low_word(&mut self, to: Register, from: Register) {
        self.emit(Instruction::with2(
            Code::Movzx_r32_rm16,
            sized(to, 4),
            sized(from, 2),
        ));
    }

    /// Sets `to` to the lowest `bits` of `from`, 16 at most.
    ///
    /// PEXT would do that in one instruction, but takes up to hundreds of cycles on AMD's
    /// processors before Zen 3.
    pub fn low_bits(&mut self, to: Register, from: Register, bits: u32) {
        let half = sized(to, 4);
        self.low_word(to, from);
        self.rotate_right(half, half, 16 + bits);
        self.low_word(to, to);
        self.rotate_right(half, half, 16 - bits);
    }

    /// Sets ECX to the lower half of `from`, shifted left by ECX.
    pub fn shift_left(&mut self, from: Register) {
        self.emit(Instruction::with3(
            Code::VEX_Shlx_r32_rm32_r32,
            Register::ECX,
            sized(from, 4),
            Register::ECX,
        ));
    }

    /// Jumps to a position, and returns the site.
    pub fn jump(&mut self, how: Jump, target: u32) -> u32 {
        match how {
            Jump::Always => self.bytes(&[JMP]),
            Jump::Call => self.bytes(&[CALL]),
            Jump::If(condition) => self.bytes(&[JCC[0], JCC[1] | condition & 0xf]),
        }
        self.bytes(&distance(self.here + DISTANCE, target));
        self.here
    }

    /// Writes a jump that leads to the code after it until it is redirected, and returns the site.
    pub fn jump_to_next(&mut self) -> u32 {
        self.jump(Jump::Always, self.here + u32::from(JMP_SIZE))
    }

    /// Jumps to a position unless RCX is zero.
    pub fn jump_unless_zero(&mut self, target: u32) {
        self.bytes(&[JRCXZ, JMP_SIZE]);
        self.jump(Jump::Always, target);
    }

    /// Goes on if RCX is as expected, and else jumps to `target`. Changes RCX, and returns the
    /// site.
    ///
    /// LOOP and JRCXZ reach only 127 bytes. So they lead to a JMP that is the tail of the long NOP
    /// after them, and the expected case takes no branch.
    pub fn guard(&mut self, expect: Expect, target: u32) -> u32 {
        const NOP_HEAD: [u8; 3] = [0x0f, 0x1f, 0x84];
        if expect == Expect::One && !self.quick_loop {
            self.lea(Register::RCX, offset(Register::RCX, -1));
            self.bytes(&[JRCXZ, JMP_SIZE]);
        } else {
            let opcode = match expect {
                Expect::One => LOOP,
                Expect::NotZero => JRCXZ,
            };
            self.bytes(&[opcode, NOP_HEAD.len() as u8]);
            self.bytes(&NOP_HEAD);
        }
        self.jump(Jump::Always, target)
    }
}
