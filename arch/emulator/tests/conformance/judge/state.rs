//! The random registers and operands with which a case starts.

use fastrand::Rng;
use iced_x86::{Instruction, MemorySize, Mnemonic};
use vmm_rigs::emulator::values::{self, Elements};
use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{gpr, rflags, xcr0};
use vmm_x86::segment::SegReg;
use vmm_x86::xsave::{LEGACY_SIZE, MXCSR};

use super::kinds::{has_defined_alignment_check, takes_selector};
use super::{ARENA, Bench, CODE, Registers};

/// Where in its page the instruction lies.
pub const START: u64 = 0x800;
// Selectors of the GDT and the LDT.
const CODE16: u16 = 0x07;
const CODE32: u16 = 0x23;
pub const CODE64: u16 = 0x33;
const FLAT: u16 = 0x2b;
const BASED: u16 = 0x0f;
const SHORT: u16 = 0x17;
const READABLE: u16 = 0x1f;
const DOWN: u16 = 0x27;
const DOWN16: u16 = 0x2f;

/// A selector whose descriptor both processors agree on: null, the user's, the LDT's, or beyond a
/// table.
pub fn selector(rng: &mut Rng) -> u16 {
    let index = match rng.u8(..8) {
        0 => rng.choice([0, 0, 0x1000, 0x1004]).unwrap(),
        1..4 => rng.choice([CODE32, CODE64, FLAT]).unwrap(),
        _ => rng.u16(..9) << 3 | 4,
    };
    let rpl = if rng.u8(..4) == 0 { rng.u16(..4) } else { 3 };
    index & !3 | rpl
}

pub fn elements(rng: &mut Rng, instruction: &Instruction) -> Elements {
    match instruction.memory_size().element_type() {
        _ if rng.u8(..8) == 0 => Elements::any(rng),
        MemorySize::Float16 if instruction.mnemonic() == Mnemonic::Vcvtps2ph => Elements::Single,
        MemorySize::Float16 => Elements::Half,
        MemorySize::Float32 => Elements::Single,
        MemorySize::Float64 => Elements::Double,
        MemorySize::Float80 => Elements::Extended,
        MemorySize::Bcd => Elements::Decimal,
        other if [1, 2, 4, 8].contains(&other.size()) => Elements::Integer(8 * other.size() as u32),
        _ => Elements::any(rng),
    }
}

fn fpu(rng: &mut Rng, cpuid: &Cpuid, instruction: &Instruction) -> FpuState {
    let mut fpu = FpuState {
        mxcsr: values::mxcsr(rng),
        ..FpuState::default()
    };
    values::x87(rng, &mut fpu);
    let wide = cpuid.xcr0_mask() & xcr0::AVX512 != 0;
    let size = if wide {
        64
    } else if cpuid.xcr0_mask() & xcr0::AVX != 0 {
        32
    } else {
        16
    };
    let count = if wide { 32 } else { 16 };
    for vector in &mut fpu.vectors[..count] {
        rng.fill(&mut vector.0[..size]);
    }
    if wide {
        for opmask in &mut fpu.opmasks {
            *opmask = values::integer(rng, 64);
        }
    }
    for register in (0..4).map(|operand| instruction.op_register(operand)) {
        if register.is_vector_register() {
            elements(rng, instruction).fill(rng, &mut fpu.vectors[register.number()].0[..size]);
        } else if register.is_mm() {
            elements(rng, instruction).fill(rng, &mut fpu.x87[register.number()][..8]);
        }
    }
    if instruction.is_vsib() {
        let index_size = if instruction.is_vsib64() { 8 } else { 4 };
        for slot in
            fpu.vectors[instruction.memory_index().number()].0[..size].chunks_mut(index_size)
        {
            slot.copy_from_slice(&rng.i64(-32..32).to_le_bytes()[..index_size]);
        }
    }
    fpu
}

fn general_registers(
    rng: &mut Rng,
    cpuid: &Cpuid,
    bits: u32,
    instruction: &Instruction,
) -> [u64; 16] {
    let mut gpr = std::array::from_fn(|_| values::integer(rng, bits.max(32)));
    if bits != 64 {
        gpr[8..].fill(0);
    }
    if instruction.is_string_instruction() && rng.u8(..8) != 0 {
        gpr[gpr::RCX] = rng.u64(..40);
    }
    if instruction.is_save_restore_instruction() {
        gpr[gpr::RAX] = rng.u64(..) & cpuid.xcr0_mask();
        gpr[gpr::RDX] = 0;
    }
    if takes_selector(instruction) {
        for register in &mut gpr {
            *register = *register & !0xffff | u64::from(selector(rng));
        }
    }
    gpr
}

fn data_selector(rng: &mut Rng, bits: u32) -> u16 {
    match rng.u8(..16) {
        _ if bits == 64 => 0,
        0..4 => rng
            .choice([0, SHORT, READABLE, DOWN, DOWN16, CODE16])
            .unwrap(),
        4..9 if bits == 32 => FLAT,
        _ => BASED,
    }
}

fn selectors(rng: &mut Rng, bits: u32, instruction: &Instruction) -> [u16; 6] {
    let mut selectors = std::array::from_fn(|_| data_selector(rng, bits));
    selectors[SegReg::Cs as usize] = match bits {
        16 => CODE16,
        32 => CODE32,
        _ => CODE64,
    };
    selectors[SegReg::Ss as usize] = match bits {
        16 => rng.choice([BASED, SHORT]).unwrap(),
        32 => rng.choice([FLAT, BASED, SHORT, DOWN]).unwrap(),
        _ => FLAT,
    };
    // How much of a save area must lie within the limit is up to the implementation. So is the
    // stack that a far call into 64-bit code pushes on, which shows when the stack has a base.
    if instruction.is_save_restore_instruction() {
        selectors = selectors.map(|selector| {
            if [SHORT, DOWN, DOWN16].contains(&selector) {
                BASED
            } else {
                selector
            }
        });
    }
    if instruction.is_call_far() || instruction.is_call_far_indirect() {
        selectors[SegReg::Ss as usize] = FLAT;
    }
    selectors
}

/// The offset in its segment of the instruction.
pub fn start_ip(bits: u32) -> u64 {
    if bits == 16 { START } else { CODE + START }
}

pub(super) fn registers(
    rng: &mut Rng,
    bench: &Bench,
    bits: u32,
    instruction: &Instruction,
) -> Registers {
    let gpr = general_registers(rng, &bench.cpuid, bits, instruction);
    let selectors = selectors(rng, bits, instruction);
    let bases = [SegReg::Fs, SegReg::Gs].map(|register| match bits {
        64 => rng
            .choice([0, 0x123, ARENA, ARENA + 8, 0x1234_0000_0000])
            .unwrap(),
        _ => bench.segment(selectors[register as usize]).base,
    });
    let mut random_flags = rflags::STATUS | rflags::DF | rflags::ID;
    if rng.u8(..8) == 0 && has_defined_alignment_check(instruction) {
        random_flags |= rflags::AC;
    }
    Registers {
        gpr,
        rip: start_ip(bits),
        rflags: rng.u64(..) & random_flags | rflags::IF | rflags::FIXED,
        selectors,
        bases,
        fpu: fpu(rng, &bench.cpuid, instruction),
    }
}

/// An image for FXRSTOR or XRSTOR, of either format. One in eight has a reserved bit set.
pub fn save_area(rng: &mut Rng, cpuid: &Cpuid, instruction: &Instruction) -> Vec<u8> {
    const FIP: usize = 8;
    const FDP: usize = 16;
    const XSTATE_BV: usize = LEGACY_SIZE;
    const XCOMP_BV: usize = LEGACY_SIZE + 8;
    const COMPACTED: u64 = 1 << 63;
    let mut image = fpu(rng, cpuid, instruction).to_xsave(cpuid).to_vec();
    rng.fill(&mut image[..MXCSR]);
    // Processors keep different numbers of the pointers' upper bits.
    for pointer in [FIP, FDP] {
        image[pointer + 5..pointer + 8].fill(0);
    }
    let layout = rng.u64(..) & cpuid.xcr0_mask();
    let format = if rng.bool() { layout | COMPACTED } else { 0 };
    let present = layout & rng.u64(..);
    image[XSTATE_BV..][..8].copy_from_slice(&present.to_le_bytes());
    image[XCOMP_BV..][..8].copy_from_slice(&format.to_le_bytes());
    let reserved_bytes = [MXCSR + 3, XSTATE_BV + 4, XCOMP_BV + 4, XCOMP_BV + 8];
    let spoiled = rng.choice(reserved_bytes).unwrap();
    if rng.u8(..8) == 0 {
        image[spoiled] |= 1;
    }
    image
}
