//! A decoded instruction, which is the same wherever it is mapped.

use iced_x86::{FlowControl, Instruction, OpKind, Register};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::operand::{Kind, REGISTER, mask};

/// Executes an instruction. RIP is already past it, and is rewound if it faults; nothing else is.
pub(crate) type Handler = fn(&mut Cpu, &Insn) -> Result<(), Fault>;

/// Added to the numbers of RAX to RBX, for AH to BH.
pub(crate) const HIGH_BYTE: u8 = 0x10;
pub(crate) const MEMORY: u8 = 0x40;
pub(crate) const IMMEDIATE: u8 = 0x80;
pub(crate) const NO_BASE: u8 = 0x10;
pub(crate) const RIP_BASE: u8 = 0x20;

/// An instruction, with what handlers need most in a form that is quick to use. It fills one cache
/// line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Insn {
    pub(crate) handler: Handler,
    /// The instruction, or an invalid one where it raises #UD whatever the state. A RIP-relative
    /// displacement counts from its end. Branch targets are meaningless: see `immediate`.
    pub raw: Instruction,
    /// The first immediate, sign-extended where the instruction does so, or the distance that a
    /// branch jumps.
    pub immediate: i32,
    /// What FOP holds after an x87 instruction.
    pub x87_opcode: u16,
    /// The first operands: a register's number within its kind, `MEMORY` or `IMMEDIATE`.
    pub(crate) operands: [u8; 3],
    pub(crate) base: u8,
    pub(crate) index: u8,
    /// Zero without an index.
    pub(crate) scale: u8,
    /// The segment of the memory operand, or of a string instruction's source.
    pub segment: SegReg,
    /// The operand size that the prefixes select, in bytes. `dispatch` narrows it to that of the
    /// operands.
    pub size: u8,
    /// The address size in bytes.
    pub address_size: u8,
    /// The number of bytes in the encoding.
    pub length: u8,
}

const _: () = assert!(size_of::<Insn>() == 64);

fn register_number(register: Register) -> u8 {
    match register {
        Register::AH | Register::CH | Register::DH | Register::BH => {
            HIGH_BYTE | (register.number() as u8 - 4)
        }
        _ if register.is_gpr() => register.full_register().number() as u8,
        _ => register.number() as u8,
    }
}

/// What an instruction's prefixes say of its sizes.
struct Prefixes<'a> {
    /// 0x66.
    operand_size: bool,
    /// 0x67.
    address_size: bool,
    /// REX.W, which counts only in the last prefix.
    wide: bool,
    /// The bytes after the prefixes.
    opcode: &'a [u8],
}

impl<'a> Prefixes<'a> {
    #[inline]
    fn read(bytes: &'a [u8], code_bits: u8) -> Self {
        let mut prefixes = Self {
            operand_size: false,
            address_size: false,
            wide: false,
            opcode: bytes,
        };
        while let [prefix, rest @ ..] = prefixes.opcode {
            match prefix {
                0x66 => prefixes.operand_size = true,
                0x67 => prefixes.address_size = true,
                // The segments, LOCK, REPNE and REP.
                0x26 | 0x2e | 0x36 | 0x3e | 0x64 | 0x65 | 0xf0 | 0xf2 | 0xf3 => {}
                // REX.
                0x40..=0x4f if code_bits == 64 => {}
                _ => break,
            }
            prefixes.wide = matches!(prefix, 0x48..=0x4f);
            prefixes.opcode = rest;
        }
        prefixes
    }

    fn operand_bytes(&self, code_bits: u8) -> u8 {
        match (code_bits, self.operand_size) {
            _ if self.wide => 8,
            (16, false) | (32 | 64, true) => 2,
            _ => 4,
        }
    }

    fn address_bytes(&self, code_bits: u8) -> u8 {
        match (code_bits, self.address_size) {
            (64, false) => 8,
            (16, false) | (32, true) => 2,
            _ => 4,
        }
    }

    /// The low three bits of the first byte, and the second byte.
    fn x87_opcode(&self) -> u16 {
        match *self.opcode {
            [first, second, ..] => u16::from_be_bytes([first & 7, second]),
            _ => 0,
        }
    }
}

impl Insn {
    /// `raw` was decoded from `bytes` at address zero.
    pub(super) fn new(mut raw: Instruction, bytes: &[u8], code_bits: u8, handler: Handler) -> Self {
        let prefixes = Prefixes::read(bytes, code_bits);
        let mut operands = [IMMEDIATE; 3];
        let mut immediate = 0;
        for number in (0..raw.op_count()).rev() {
            let operand = match raw.op_kind(number) {
                OpKind::Register => register_number(raw.op_register(number)),
                OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => {
                    immediate = raw.near_branch_target().wrapping_sub(bytes.len() as u64) as i32;
                    IMMEDIATE
                }
                OpKind::FarBranch16 | OpKind::FarBranch32 => IMMEDIATE,
                _ => match raw.try_immediate(number) {
                    Ok(value) => {
                        immediate = value as i32;
                        IMMEDIATE
                    }
                    Err(_) => MEMORY,
                },
            };
            if let Some(slot) = operands.get_mut(number as usize) {
                *slot = operand;
            }
        }

        let base = match raw.memory_base() {
            Register::None => NO_BASE,
            Register::RIP | Register::EIP => {
                let from_end = raw.memory_displacement64().wrapping_sub(bytes.len() as u64);
                raw.set_memory_displacement64(from_end);
                RIP_BASE
            }
            register => register_number(register),
        };
        // In 64-bit mode, only the prefixes for FS and GS count, which decides between #SS and #GP.
        if code_bits == 64 && !matches!(raw.segment_prefix(), Register::FS | Register::GS) {
            raw.set_segment_prefix(Register::None);
        }
        // XLAT's index is AL, and a gather's is a vector. Their handlers add it themselves.
        let index = Some(raw.memory_index()).filter(|index| index.is_gpr() && !index.is_gpr8());
        Self {
            handler,
            raw,
            immediate,
            x87_opcode: prefixes.x87_opcode(),
            operands,
            base,
            index: index.map_or(0, register_number),
            scale: index.map_or(0, |_| raw.memory_index_scale() as u8),
            segment: SegReg::ALL[raw.memory_segment().number() % SegReg::ALL.len()],
            size: prefixes.operand_bytes(code_bits),
            address_size: prefixes.address_bytes(code_bits),
            length: bytes.len() as u8,
        }
    }

    #[inline(always)]
    pub(crate) fn kind(&self, operand: usize) -> Kind {
        match self.operands[operand] {
            kind @ (MEMORY | IMMEDIATE) => kind,
            _ => REGISTER,
        }
    }

    /// The operand size in bytes.
    #[inline(always)]
    pub(crate) fn size(&self) -> usize {
        self.size.into()
    }

    /// The size of one operand that is a register or in memory.
    pub(crate) fn size_of(&self, operand: u32) -> usize {
        match self.raw.op_kind(operand) {
            OpKind::Register => self.raw.op_register(operand).size(),
            _ => self.raw.memory_size().size(),
        }
    }

    /// The bits that an effective address has.
    #[inline(always)]
    pub(crate) fn address_mask(&self) -> u64 {
        mask(self.address_size.into())
    }

    /// Whether a processor with this CPUID table has the instruction.
    pub fn is_offered_by(&self, cpuid: &vmm_x86::cpuid::Cpuid) -> bool {
        super::features::offered(cpuid, &self.raw)
    }

    /// Whether the next instruction to run may be another than the one that follows.
    pub fn may_jump(&self) -> bool {
        self.raw.flow_control() != FlowControl::Next
    }
}
