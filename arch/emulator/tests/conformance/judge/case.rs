//! Makes a case: an encoding of a form, and a random state in which its operands mostly lie in the arena.

use std::fmt;

use fastrand::Rng;
use iced_x86::{
    Code, EncodingKind, Instruction, InstructionInfoFactory, MemorySize, Mnemonic, OpKind,
    Register, UsedMemory,
};
use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{gpr, rflags, xcr0};
use vmm_x86::segment::SegReg;
use vmm_x86::xsave::{LEGACY_SIZE, MXCSR};

use super::{ARENA, Bench, CODE, DATA, INT3, PAGE, READ_ONLY, Registers};
use crate::forms::{Dialect, Encoded};
use crate::values::{self, Elements};

/// Where in its page the instruction lies.
const START: u64 = 0x800;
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

pub struct Case {
    pub dialect: Dialect,
    pub encoded: Encoded,
    pub registers: Registers,
    /// The code and the data.
    pub memory: Vec<u8>,
    /// The linear address of each memory operand.
    pub addresses: Vec<u64>,
}

/// Whether a form of AVX-512 is a load or a store, which is all that the emulator has of it.
pub fn moves_data(code: Code) -> bool {
    let name = format!("{:?}", code.mnemonic()).to_lowercase();
    let kinds = [
        "mov",
        "broadcast",
        "extr",
        "insert",
        "insr",
        "compress",
        "expand",
        "gather",
        "scatter",
    ];
    kinds.iter().any(|kind| name.contains(kind)) && !name.ends_with("2m") && !name.contains("movm2")
}

/// Whether an instruction touches parts of its operand, in no stated order.
pub fn works_piecewise(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let masked = format!("{:?}", instruction.mnemonic())
        .to_lowercase()
        .contains("maskmov");
    masked
        || instruction.is_vsib()
        || instruction.encoding() == EncodingKind::EVEX
        || instruction.is_save_restore_instruction()
        || matches!(
            instruction.mnemonic(),
            Fxsave | Fxsave64 | Fxrstor | Fxrstor64 | Fnsave | Frstor | Fnstenv | Fldenv
        )
}

/// Elsewhere, #AC is specific to the implementation.
fn has_defined_alignment_check(instruction: &Instruction) -> bool {
    !works_piecewise(instruction) && instruction.mnemonic() != Mnemonic::Enter
}

/// Whether the encoding is one that no compiler emits, and on which AMD departs from the SDM.
fn is_oddity(
    Encoded {
        bytes, instruction, ..
    }: &Encoded,
    bits: u32,
) -> bool {
    match instruction.mnemonic() {
        Mnemonic::Loope | Mnemonic::Loopne => {
            instruction.has_repe_prefix() || instruction.has_repne_prefix()
        }
        Mnemonic::Movsxd => {
            instruction.op0_register().is_gpr16() && instruction.op1_kind() == OpKind::Memory
        }
        Mnemonic::Pause => bytes.iter().any(|byte| byte & 0xf1 == 0x41),
        Mnemonic::Vpextrd | Mnemonic::Vpinsrd => {
            let vex = bytes.iter().position(|byte| matches!(byte, 0xc4 | 0x62));
            bits != 64 && vex.is_some_and(|at| bytes[at + 2] & 0x80 != 0)
        }
        _ => false,
    }
}

fn takes_selector(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let code = instruction.code();
    let far = code.is_jmp_far()
        || code.is_call_far()
        || code.is_jmp_far_indirect()
        || code.is_call_far_indirect();
    far || instruction.op0_register().is_segment_register()
        || matches!(
            code.mnemonic(),
            Lds | Les | Lfs | Lgs | Lss | Lar | Lsl | Verr | Verw | Retf | Iret | Iretd | Iretq
        )
}

/// A selector whose descriptor both processors agree on: null, the user's, the LDT's, or beyond a table.
fn selector(rng: &mut Rng) -> u16 {
    let index = match rng.u8(..8) {
        0 => rng.choice([0, 0, 0x1000, 0x1004]).unwrap(),
        1..4 => rng.choice([CODE32, CODE64, FLAT]).unwrap(),
        _ => rng.u16(..9) << 3 | 4,
    };
    index & !3 | if rng.u8(..4) == 0 { rng.u16(..4) } else { 3 }
}

fn elements(rng: &mut Rng, instruction: &Instruction) -> Elements {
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
    } else {
        16 << u32::from(cpuid.xcr0_mask() & xcr0::AVX != 0)
    };
    fpu.vectors[..if wide { 32 } else { 16 }]
        .iter_mut()
        .for_each(|vector| rng.fill(&mut vector.0[..size]));
    fpu.opmasks = std::array::from_fn(|_| if wide { values::integer(rng, 64) } else { 0 });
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

fn registers(rng: &mut Rng, bench: &Bench, bits: u32, instruction: &Instruction) -> Registers {
    let mut gpr: [u64; 16] = std::array::from_fn(|_| values::integer(rng, bits.max(32)));
    gpr[if bits == 64 { 16 } else { 8 }..].fill(0);
    if instruction.is_string_instruction() && rng.u8(..8) != 0 {
        gpr[gpr::RCX] = rng.u64(..40);
    }
    if instruction.is_save_restore_instruction() {
        (gpr[gpr::RAX], gpr[gpr::RDX]) = (rng.u64(..) & bench.cpuid.xcr0_mask(), 0);
    }
    if takes_selector(instruction) {
        gpr.iter_mut()
            .for_each(|register| *register = *register & !0xffff | u64::from(selector(rng)));
    }
    let mut data = || match rng.u8(..16) {
        _ if bits == 64 => 0,
        0..4 => rng
            .choice([0, SHORT, READABLE, DOWN, DOWN16, CODE16])
            .unwrap(),
        4..9 if bits == 32 => FLAT,
        _ => BASED,
    };
    let mut selectors: [u16; 6] = std::array::from_fn(|_| data());
    (
        selectors[SegReg::Cs as usize],
        selectors[SegReg::Ss as usize],
    ) = match bits {
        16 => (CODE16, rng.choice([BASED, SHORT]).unwrap()),
        32 => (CODE32, rng.choice([FLAT, BASED, SHORT, DOWN]).unwrap()),
        _ => (CODE64, FLAT),
    };
    // How much of a save area must lie within the limit is up to the implementation. So is the stack that a far call
    // into 64-bit code pushes on, which shows when the stack has a base.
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
    let bases = [SegReg::Fs, SegReg::Gs].map(|register| match bits {
        64 => rng
            .choice([0, 0x123, ARENA, ARENA + 8, 0x1234_0000_0000])
            .unwrap(),
        _ => bench.segment(selectors[register as usize]).base,
    });
    let rare = if rng.u8(..8) == 0 && has_defined_alignment_check(instruction) {
        rflags::AC
    } else {
        0
    } | rflags::ID;
    Registers {
        gpr,
        rip: if bits == 16 { START } else { CODE + START },
        rflags: rng.u64(..) & (rflags::STATUS | rflags::DF | rare) | rflags::IF | rflags::FIXED,
        selectors,
        bases,
        fpu: fpu(rng, &bench.cpuid, instruction),
    }
}

impl Case {
    pub(super) fn new(bench: &Bench, dialect: Dialect, code: Code, rng: &mut Rng) -> Option<Self> {
        let ip = if dialect.bits == 16 {
            START
        } else {
            CODE + START
        };
        let encoded = std::iter::from_fn(|| dialect.encode(code, ip, rng))
            .find(|it| !is_oddity(it, dialect.bits))?;
        let registers = registers(rng, bench, dialect.bits, &encoded.instruction);
        let mut memory = vec![INT3; (READ_ONLY - ARENA) as usize];
        rng.fill(&mut memory[PAGE..]);
        let mut case = Self {
            dialect,
            encoded,
            registers,
            memory,
            addresses: Vec::new(),
        };

        for operand in 0..case.operands().len() {
            if rng.u8(..16) != 0 {
                case.aim(bench, operand, rng);
            }
        }
        if case.asks_for_foreign_state(&bench.cpuid) || case.would_fault_for_ever() {
            return Self::new(bench, dialect, code, rng);
        }
        case.addresses = case
            .operands()
            .iter()
            .map(|operand| case.address(bench, operand))
            .collect();
        for address in case.addresses.clone() {
            case.fill(&bench.cpuid, address, rng);
        }
        if matches!(
            case.encoded.instruction.op0_kind(),
            OpKind::FarBranch16 | OpKind::FarBranch32
        ) {
            case.patch(case.encoded.offsets.immediate_offset2(), 2, |_| {
                selector(rng).into()
            });
        }
        case.memory[START as usize..][..case.encoded.bytes.len()]
            .copy_from_slice(&case.encoded.bytes);
        Some(case)
    }

    /// Whether aiming has changed EAX to ask for a state component that only the host has, such as PKRU.
    fn asks_for_foreign_state(&self, cpuid: &Cpuid) -> bool {
        let requested =
            self.registers.gpr[gpr::RDX] << 32 | u64::from(self.registers.gpr[gpr::RAX] as u32);
        let [low, .., high] = Cpuid::host().get(0xd, 0).unwrap();
        let foreign = (u64::from(high) << 32 | u64::from(low)) & !cpuid.xcr0_mask();
        self.encoded.instruction.is_save_restore_instruction() && requested & foreign != 0
    }

    /// A far call into 64-bit code may push with all of RSP, and so wrap to the top of the address space. Linux takes
    /// such a page fault of 32-bit code for an erratum of the K8, and retries it without a signal.
    fn would_fault_for_ever(&self) -> bool {
        let instruction = &self.encoded.instruction;
        let far_call = instruction.is_call_far() || instruction.is_call_far_indirect();
        far_call && self.dialect.bits != 64 && self.registers.gpr[gpr::RSP] < 8
    }

    fn operands(&self) -> Vec<UsedMemory> {
        let mut instruction = self.encoded.instruction;
        if instruction.op0_kind() == OpKind::Memory
            && let Some(distance) = self.distance_to_bit()
        {
            instruction.set_memory_displacement64(
                instruction
                    .memory_displacement64()
                    .wrapping_add_signed(distance),
            );
        }
        InstructionInfoFactory::new()
            .info(&instruction)
            .used_memory()
            .into()
    }

    /// A bit's number in a register is signed, and picks a word that many bytes from the operand's address.
    fn distance_to_bit(&self) -> Option<i64> {
        use Mnemonic::*;
        let (mnemonic, register) = (
            self.encoded.instruction.mnemonic(),
            self.encoded.instruction.op1_register(),
        );
        (matches!(mnemonic, Bt | Btc | Btr | Bts) && register.is_gpr()).then(|| {
            let size = register.size() as i64;
            let number = (self.registers.gpr[register.number()] as i64) << (64 - 8 * size)
                >> (64 - 8 * size);
            number.div_euclid(8 * size) * size
        })
    }

    fn address(&self, bench: &Bench, operand: &UsedMemory) -> u64 {
        let registers = &self.registers;
        let address = operand.virtual_address(0, |register, _, _| {
            Some(match register {
                Register::FS | Register::GS => {
                    registers.bases[usize::from(register == Register::GS)]
                }
                _ if register.is_segment_register() => {
                    bench.segment(registers.selectors[register.number()]).base
                }
                _ if register.is_gpr() => {
                    registers.gpr[register.number()] & u64::MAX >> (64 - 8 * register.size())
                }
                _ => 0,
            })
        });
        address.unwrap() & u64::MAX >> (64 - self.dialect.bits.max(32))
    }

    fn patch(&mut self, offset: usize, size: usize, change: impl FnOnce(u64) -> u64) {
        let mut bytes = self.encoded.bytes.clone();
        let old = bytes[offset..][..size]
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u64::from(byte));
        bytes[offset..][..size].copy_from_slice(&change(old).to_le_bytes()[..size]);
        self.encoded = self.dialect.decode(&bytes, self.registers.rip);
    }

    /// Moves an operand into the data pages, or across their end, by its base register or its displacement.
    fn aim(&mut self, bench: &Bench, number: usize, rng: &mut Rng) {
        let operand = self.operands()[number];
        let target = match rng.u8(..16) {
            0 => READ_ONLY + rng.u64(..2) * PAGE as u64 - rng.u64(..40),
            1 => DATA + PAGE as u64 - rng.u64(..40),
            2 if self.encoded.instruction.is_save_restore_instruction() => {
                READ_ONLY - rng.u64(..40) * 64
            }
            2..5 => DATA + 0x200 + rng.u64(..0x1000),
            _ => DATA + 0x200 + rng.u64(..0x40) * 64,
        };
        let (base, index) = (operand.base(), operand.index());
        if base == index && base.is_gpr() {
            self.registers.gpr[base.number()] = 0;
        }
        let distance = target.wrapping_sub(self.address(bench, &operand));
        let offsets = self.encoded.offsets;
        if base.is_gpr() {
            let step = if base == index {
                distance / u64::from(operand.scale() + 1)
            } else {
                distance
            };
            let (register, mask) = (
                &mut self.registers.gpr[base.number()],
                u64::MAX >> (64 - 8 * base.size()),
            );
            *register = *register & !mask | register.wrapping_add(step) & mask;
        } else if offsets.has_displacement() {
            self.patch(
                offsets.displacement_offset(),
                offsets.displacement_size(),
                |old| old.wrapping_add(distance),
            );
        }
    }

    /// Puts a value of the right kind at an operand's address.
    fn fill(&mut self, cpuid: &Cpuid, address: u64, rng: &mut Rng) {
        use Mnemonic::*;
        let instruction = self.encoded.instruction;
        if !(DATA..READ_ONLY).contains(&address) {
            return;
        }
        let mut contents = vec![0; 64];
        match instruction.mnemonic() {
            _ if takes_selector(&instruction) => {
                contents
                    .as_chunks_mut()
                    .0
                    .iter_mut()
                    .for_each(|slot| *slot = selector(rng).to_le_bytes());
            }
            Ldmxcsr | Vldmxcsr if rng.u8(..8) != 0 => {
                contents = values::mxcsr(rng).to_le_bytes().into()
            }
            Fldenv | Frstor => rng.fill(&mut contents),
            Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => {
                contents = fpu(rng, cpuid, &instruction).to_xsave(cpuid).into();
                rng.fill(&mut contents[..MXCSR]);
                // Processors keep different numbers of the pointers' upper bits.
                [14, 22]
                    .into_iter()
                    .for_each(|at| contents[at - 1..at + 2].fill(0));
                let layout = rng.u64(..) & cpuid.xcr0_mask();
                let format = if rng.bool() { layout | 1 << 63 } else { 0 };
                let header = [layout & rng.u64(..), format].map(u64::to_le_bytes);
                contents[LEGACY_SIZE..][..16].copy_from_slice(header.as_flattened());
                let spoiled = rng
                    .choice([
                        MXCSR + 3,
                        LEGACY_SIZE + 4,
                        LEGACY_SIZE + 12,
                        LEGACY_SIZE + 16,
                    ])
                    .unwrap();
                contents[spoiled] |= u8::from(rng.u8(..8) == 0);
            }
            _ => elements(rng, &instruction).fill(rng, &mut contents),
        }
        let place = &mut self.memory[(address - ARENA) as usize..];
        let size = contents.len().min(place.len());
        place[..size].copy_from_slice(&contents[..size]);
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (
            Encoded {
                bytes, instruction, ..
            },
            registers,
        ) = (&self.encoded, &self.registers);
        let Registers {
            gpr,
            rflags,
            selectors,
            fpu,
            ..
        } = registers;
        write!(
            f,
            "{instruction} {bytes:02x?} in {} bits\n  rflags {rflags:x}",
            self.dialect.bits
        )?;
        write!(
            f,
            " selectors {selectors:x?} mxcsr {:x} fcw {:x} fsw {:x}",
            fpu.mxcsr, fpu.fcw, fpu.fsw
        )?;
        for used in InstructionInfoFactory::new()
            .info(instruction)
            .used_registers()
            .iter()
            .take(6)
        {
            match used.register() {
                it if it.is_gpr() => write!(f, " {it:?} {:x}", gpr[it.full_register().number()])?,
                it if it.is_k() => write!(f, " {it:?} {:x}", fpu.opmasks[it.number()])?,
                it if it.is_vector_register() => write!(
                    f,
                    " {it:?} {}",
                    hex(&fpu.vectors[it.number()].0[..it.size()])
                )?,
                _ => {}
            }
        }
        self.addresses.iter().try_for_each(|&address| {
            let rest = self
                .memory
                .get(address.wrapping_sub(ARENA) as usize..)
                .unwrap_or_default();
            write!(
                f,
                " [{address:x}] {}",
                hex(&rest[..rest
                    .len()
                    .min(instruction.memory_size().size().clamp(2, 32))])
            )
        })
    }
}

/// Little-endian bytes as a number.
pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .rev()
        .fold(String::new(), |text, byte| text + &format!("{byte:02x}"))
}
