//! The images of the x87 environment (SDM vol. 1, 8.1.10).

use iced_x86::MemorySize;
use vmm_x86::fpu::{FpuState, OPCODE_MASK};
use vmm_x86::state::Mode;

use super::{TAG_EMPTY, TAG_SPECIAL, TAG_VALID, TAG_ZERO, abridge};
use crate::cpu::Cpu;
use crate::decode::Insn;

const FIELDS: usize = 7;
/// Where a field has the upper half of a linear address.
const UPPER_HALF_SHIFT: u32 = 12;

/// One of the four layouts.
#[derive(Clone, Copy)]
pub(super) struct Format {
    /// The size of each field. One of 2 bytes is the lower half of one of 4.
    field_size: usize,
    /// The pointers are linear addresses, as in real mode, and not offsets with selectors.
    linear: bool,
}

impl Format {
    pub fn of(cpu: &Cpu, insn: &Insn) -> Self {
        let field_size = match insn.raw.memory_size() {
            MemorySize::FpuEnv14 | MemorySize::FpuState94 => 2,
            _ => 4,
        };
        let linear = matches!(cpu.state.mode(), Mode::Real | Mode::Virtual8086);
        Self { field_size, linear }
    }

    /// The size of the image.
    pub fn size(self) -> usize {
        FIELDS * self.field_size
    }
}

/// The fields, in their order.
pub(super) struct Environment {
    control: u32,
    status: u32,
    tags: u32,
    instruction: Pointer,
    operand: Pointer,
}

/// The two fields of a pointer. The instruction's second field holds the opcode too.
struct Pointer {
    /// The offset, or the lower half of a linear address.
    first: u32,
    /// The selector, or the upper half of a linear address.
    second: u32,
}

impl Pointer {
    fn linear(offset: u64, selector: u16) -> Self {
        let address = (offset as u32).wrapping_add(u32::from(selector) << 4);
        Self {
            first: word(address as u16),
            second: address >> 16 << UPPER_HALF_SHIFT,
        }
    }

    /// The offset and the selector.
    fn decode(&self, format: Format) -> (u64, u16) {
        if !format.linear {
            return (self.first.into(), self.second as u16);
        }
        let upper_half = self.second >> UPPER_HALF_SHIFT & 0xffff;
        let address = upper_half << 16 | self.first & 0xffff;
        (address.into(), 0)
    }
}

/// A field of which only the lower half is used. Processors fill the rest with ones.
fn word(value: u16) -> u32 {
    0xffff_0000 | u32::from(value)
}

/// The tag of a register that is not empty.
fn tag(register: [u8; 16]) -> u16 {
    const MAX_EXPONENT: u16 = 0x7fff;
    const INTEGER_BIT: u64 = 1 << 63;
    let bits = u128::from_le_bytes(register);
    let exponent = (bits >> 64) as u16 & MAX_EXPONENT;
    let significand = bits as u64;
    match exponent {
        0 if significand == 0 => TAG_ZERO,
        1..MAX_EXPONENT if significand & INTEGER_BIT != 0 => TAG_VALID,
        _ => TAG_SPECIAL,
    }
}

fn full_tags(fpu: &FpuState) -> u16 {
    let mut tags = 0;
    for (number, &register) in fpu.x87.iter().enumerate() {
        let is_empty = fpu.ftw >> number & 1 == 0;
        let tag = if is_empty { TAG_EMPTY } else { tag(register) };
        tags |= tag << (2 * number);
    }
    tags
}

impl Environment {
    pub fn of(fpu: &FpuState, format: Format) -> Self {
        let mut instruction;
        let operand;
        if format.linear {
            instruction = Pointer::linear(fpu.fip, fpu.fcs);
            instruction.second |= u32::from(fpu.fop);
            operand = Pointer::linear(fpu.fdp, fpu.fds);
        } else {
            instruction = Pointer {
                first: fpu.fip as u32,
                second: u32::from(fpu.fop) << 16 | u32::from(fpu.fcs),
            };
            operand = Pointer {
                first: fpu.fdp as u32,
                second: word(fpu.fds),
            };
        }
        Self {
            control: word(fpu.fcw),
            status: word(fpu.fsw),
            tags: word(full_tags(fpu)),
            instruction,
            operand,
        }
    }

    pub fn apply(&self, fpu: &mut FpuState, format: Format) {
        fpu.fcw = self.control as u16;
        fpu.fsw = self.status as u16;
        fpu.ftw = abridge(self.tags as u16);
        (fpu.fip, fpu.fcs) = self.instruction.decode(format);
        (fpu.fdp, fpu.fds) = self.operand.decode(format);
        let opcode_shift = if format.linear { 0 } else { 16 };
        fpu.fop = (self.instruction.second >> opcode_shift) as u16 & OPCODE_MASK;
    }

    pub fn write(&self, image: &mut [u8], format: Format) {
        let fields: [u32; FIELDS] = [
            self.control,
            self.status,
            self.tags,
            self.instruction.first,
            self.instruction.second,
            self.operand.first,
            self.operand.second,
        ];
        for (slot, field) in image.chunks_exact_mut(format.field_size).zip(fields) {
            slot.copy_from_slice(&field.to_le_bytes()[..format.field_size]);
        }
    }

    pub fn read(image: &[u8], format: Format) -> Self {
        let size = format.field_size;
        let field = |number: usize| {
            let mut bytes = [0; 4];
            bytes[..size].copy_from_slice(&image[number * size..][..size]);
            u32::from_le_bytes(bytes)
        };
        Self {
            control: field(0),
            status: field(1),
            tags: field(2),
            instruction: Pointer {
                first: field(3),
                second: field(4),
            },
            operand: Pointer {
                first: field(5),
                second: field(6),
            },
        }
    }
}
