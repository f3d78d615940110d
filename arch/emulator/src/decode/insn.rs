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

/// An instruction, with what handlers need most in a form that is quick to use. It fills one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Insn {
    pub(crate) handler: Handler,
    /// The instruction, or an invalid one where it raises #UD whatever the state. A RIP-relative displacement counts
    /// from its end. Branch targets are meaningless: see `immediate`.
    pub raw: Instruction,
    /// The first immediate, sign-extended where the instruction does so, or the distance that a branch jumps.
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
    /// The operand size that the prefixes select, in bytes. `dispatch` narrows it to that of the operands.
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

impl Insn {
    /// `raw` was decoded from `bytes` at address zero.
    pub(super) fn new(mut raw: Instruction, bytes: &[u8], code_bits: u8, handler: Handler) -> Self {
        let (mut other_size, mut other_address, mut wide, mut opcode) =
            (false, false, false, bytes);
        while let [prefix, rest @ ..] = opcode {
            match prefix {
                0x66 => other_size = true,
                0x67 => other_address = true,
                0x26 | 0x2e | 0x36 | 0x3e | 0x64 | 0x65 | 0xf0 | 0xf2 | 0xf3 => {}
                0x40..=0x4f if code_bits == 64 => {}
                _ => break,
            }
            (wide, opcode) = (matches!(prefix, 0x48..=0x4f), rest);
        }

        let (mut operands, mut immediate) = ([IMMEDIATE; 3], 0);
        for number in (0..raw.op_count()).rev() {
            let operand = match raw.op_kind(number) {
                OpKind::Register => register_number(raw.op_register(number)),
                OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => {
                    immediate = raw.near_branch_target().wrapping_sub(bytes.len() as u64) as i32;
                    IMMEDIATE
                }
                OpKind::FarBranch16 | OpKind::FarBranch32 => IMMEDIATE,
                _ => raw.try_immediate(number).map_or(MEMORY, |value| {
                    immediate = value as i32;
                    IMMEDIATE
                }),
            };
            if let Some(slot) = operands.get_mut(number as usize) {
                *slot = operand;
            }
        }

        let base = match raw.memory_base() {
            Register::None => NO_BASE,
            Register::RIP | Register::EIP => {
                raw.set_memory_displacement64(
                    raw.memory_displacement64().wrapping_sub(bytes.len() as u64),
                );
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
            x87_opcode: if let [first, second, ..] = *opcode {
                u16::from_be_bytes([first & 7, second])
            } else {
                0
            },
            operands,
            base,
            index: index.map_or(0, register_number),
            scale: index.map_or(0, |_| raw.memory_index_scale() as u8),
            segment: SegReg::ALL[raw.memory_segment().number() % SegReg::ALL.len()],
            size: match (code_bits == 16) == other_size {
                _ if wide => 8,
                true => 4,
                false => 2,
            },
            address_size: match (code_bits, other_address) {
                (64, false) => 8,
                (16, false) | (32, true) => 2,
                _ => 4,
            },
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
