//! Makes a case: an encoding of a form, and a random state in which its operands mostly lie in the
//! arena.

use std::fmt;

use fastrand::Rng;
use iced_x86::{Code, InstructionInfoFactory, Mnemonic, OpKind, Register, UsedMemory};
use vmm_rigs::emulator::forms::{Dialect, Encoded};
use vmm_rigs::emulator::values;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::registers::gpr;

use super::kinds::{is_oddity, takes_selector};
use super::state::{START, elements, registers, save_area, selector, start_ip};
use super::{ARENA, Bench, DATA, INT3, PAGE, READ_ONLY, Registers};

pub struct Case {
    pub dialect: Dialect,
    pub encoded: Encoded,
    pub registers: Registers,
    /// The code and the data.
    pub memory: Vec<u8>,
    /// The linear address of each memory operand.
    pub addresses: Vec<u64>,
}

impl Case {
    pub(super) fn new(bench: &Bench, dialect: Dialect, code: Code, rng: &mut Rng) -> Option<Self> {
        let encoded = loop {
            let encoded = dialect.encode(code, start_ip(dialect.bits), rng)?;
            if !is_oddity(&encoded, dialect.bits) {
                break encoded;
            }
        };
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
            let target = selector(rng);
            let offset = case.encoded.offsets.immediate_offset2();
            case.patch(offset, 2, |_| target.into());
        }
        case.memory[START as usize..][..case.encoded.bytes.len()]
            .copy_from_slice(&case.encoded.bytes);
        Some(case)
    }

    /// Whether aiming has changed EAX to ask for a state component that only the host has, such as
    /// PKRU.
    fn asks_for_foreign_state(&self, cpuid: &Cpuid) -> bool {
        let requested =
            self.registers.gpr[gpr::RDX] << 32 | u64::from(self.registers.gpr[gpr::RAX] as u32);
        let [low, .., high] = Cpuid::host().get(0xd, 0).unwrap();
        let foreign = (u64::from(high) << 32 | u64::from(low)) & !cpuid.xcr0_mask();
        self.encoded.instruction.is_save_restore_instruction() && requested & foreign != 0
    }

    /// A far call into 64-bit code may push with all of RSP, and so wrap to the top of the address
    /// space. Linux takes such a page fault of 32-bit code for an erratum of the K8, and retries it
    /// without a signal.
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

    /// A bit's number in a register is signed, and picks a word that many bytes from the operand's
    /// address.
    fn distance_to_bit(&self) -> Option<i64> {
        use Mnemonic::*;
        let mnemonic = self.encoded.instruction.mnemonic();
        let register = self.encoded.instruction.op1_register();
        if !matches!(mnemonic, Bt | Btc | Btr | Bts) || !register.is_gpr() {
            return None;
        }
        let size = register.size() as i64;
        let unused_bits = 64 - 8 * size;
        let number = (self.registers.gpr[register.number()] as i64) << unused_bits >> unused_bits;
        Some(number.div_euclid(8 * size) * size)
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
        let field = &mut bytes[offset..][..size];
        let mut old = [0; 8];
        old[..size].copy_from_slice(field);
        let new = change(u64::from_le_bytes(old));
        field.copy_from_slice(&new.to_le_bytes()[..size]);
        self.encoded = self.dialect.decode(&bytes, self.registers.rip);
    }

    /// Moves an operand into the data pages, or across their end, by its base register or its
    /// displacement.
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
        let base = operand.base();
        let index = operand.index();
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
            let register = &mut self.registers.gpr[base.number()];
            let mask = u64::MAX >> (64 - 8 * base.size());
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
                let (slots, _) = contents.as_chunks_mut();
                for slot in slots {
                    *slot = selector(rng).to_le_bytes();
                }
            }
            Ldmxcsr | Vldmxcsr if rng.u8(..8) != 0 => {
                contents = values::mxcsr(rng).to_le_bytes().into()
            }
            Fldenv | Frstor => rng.fill(&mut contents),
            Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => {
                contents = save_area(rng, cpuid, &instruction)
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
        let Encoded {
            bytes, instruction, ..
        } = &self.encoded;
        let registers = &self.registers;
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
        let mut factory = InstructionInfoFactory::new();
        for used in factory.info(instruction).used_registers().iter().take(6) {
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
        let size = instruction.memory_size().size().clamp(2, 32);
        for &address in &self.addresses {
            let offset = address.wrapping_sub(ARENA) as usize;
            let rest = self.memory.get(offset..).unwrap_or_default();
            write!(f, " [{address:x}] {}", hex(&rest[..rest.len().min(size)]))?;
        }
        Ok(())
    }
}

/// Little-endian bytes as a number.
pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .rev()
        .fold(String::new(), |text, byte| text + &format!("{byte:02x}"))
}
