//! Random addresses, values and instructions.

use fastrand::Rng;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic as M};
use vmm_x86::cpuid::{Cpuid, Vendor};

use super::machine::{DATA, DATA_PAGES, PAGE};

/// An address in or just around the data pages, often near the border of two.
pub fn pointer(random: &mut Rng) -> u64 {
    let page = if random.u8(..8) == 0 {
        random.u64(..=DATA_PAGES.len() as u64)
    } else {
        random.u64(..3)
    };
    let offset = if random.u8(..3) == 0 {
        PAGE - 48 + random.u64(..96)
    } else {
        random.u64(..PAGE)
    };
    let address = DATA + page * PAGE + offset;
    if random.bool() {
        address & !31
    } else {
        address
    }
}

/// What a register or a word of memory starts with.
pub fn value(random: &mut Rng) -> u64 {
    match random.u8(..8) {
        0..=2 => pointer(random),
        3 | 4 => random.u64(..70),
        5 => (1u64 << random.u8(..64)).wrapping_sub(random.u64(..2)),
        6 => random.u64(..3).wrapping_neg(),
        _ => random.u64(..),
    }
}

/// The first instruction, if it goes on to the next, gives the same result each time, and leaves
/// the machine usable.
pub fn fit_instruction(bytes: &[u8], bits: u32) -> Option<Instruction> {
    let options = if Cpuid::host().vendor() == Vendor::Amd {
        DecoderOptions::AMD
    } else {
        0
    };
    let instruction = Decoder::new(bits, bytes, options).decode();
    let upsets = match instruction.mnemonic() {
        M::Cli | M::Sti | M::Out | M::In => false,
        M::Rdrand | M::Rdseed => true,
        _ => instruction.is_privileged(),
    };
    (instruction.flow_control() == FlowControl::Next && !upsets).then_some(instruction)
}

/// The prefixes and the first bytes of the opcode for one of the families of instructions.
fn head(random: &mut Rng, bits: u32) -> Vec<u8> {
    /// FS, GS and LOCK twice as often as the address size and SS.
    const RARE_PREFIXES: [u8; 8] = [0x64, 0x65, 0x64, 0x65, 0xf0, 0xf0, 0x67, 0x36];
    const MANDATORY_PREFIXES: [u8; 4] = [0x66, 0x66, 0xf2, 0xf3];
    /// After the escape: the bit tests, CMPXCHG, its group, MOVZX and the system group.
    const FAVOURED: [u8; 8] = [0xa3, 0xab, 0xb3, 0xbb, 0xb1, 0xc7, 0xb6, 0x01];
    const REX: u8 = 0x40;
    const ESCAPE: u8 = 0x0f;
    const VEX: u8 = 0xc4;

    let mut bytes = Vec::with_capacity(24);
    let family = random.u8(..16);
    let is_escaped = family >= 8;
    let is_vex = family >= 13;
    if random.u8(..12) == 0 {
        bytes.push(RARE_PREFIXES[random.usize(..8)]);
    }
    let rarity = if is_escaped { 2 } else { 8 };
    if !is_vex && random.u8(..rarity) == 0 {
        bytes.push(MANDATORY_PREFIXES[random.usize(..4)]);
    }
    if bits == 64 && !is_vex && random.u8(..3) != 0 {
        bytes.push(REX | random.u8(..16));
    }
    match family {
        0..=6 => {}
        7 => {
            // The groups with division, with indirect jumps and with shifts; LEA; and x87.
            let any_x87 = 0xd8 | random.u8(..8);
            let opcodes = [0xf7, 0xff, 0xd3, 0xc1, 0x8d, any_x87, 0xd9, 0xdd];
            bytes.push(opcodes[random.usize(..8)]);
        }
        8..=10 => bytes.push(ESCAPE),
        11 => bytes.extend([ESCAPE, FAVOURED[random.usize(..8)]]),
        12 => bytes.extend([ESCAPE, 0x38 | random.u8(..2) << 1]),
        _ => {
            let extensions = random.u8(..8) << 5;
            let map = random.u8(1..4);
            let fields = random.u8(..);
            let no_register = random.u8(..2) * 0x78;
            bytes.extend([VEX, extensions | map, fields | no_register]);
        }
    }
    bytes
}

/// Any instruction that is fit.
pub fn any_instruction(random: &mut Rng, bits: u32) -> Instruction {
    loop {
        let mut bytes = head(random, bits);
        let head = bytes.len();
        bytes.extend(random.u128(..).to_le_bytes());
        // Each try keeps the family, so that sparse ones are not starved.
        for _ in 0..4 {
            if let Some(instruction) = fit_instruction(&bytes, bits) {
                return instruction;
            }
            bytes[head..].copy_from_slice(&random.u128(..).to_le_bytes());
        }
    }
}
