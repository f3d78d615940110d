//! Random programs: random bytes that decode, steered towards mapped memory, between jumps of every kind.

use fastrand::Rng;
use iced_x86::{
    Code, Decoder, DecoderOptions, Encoder, FlowControl, IcedError, Instruction, MemoryOperand,
    Mnemonic as M, OpKind, Register,
};
use vmm_x86::cpuid::{Cpuid, Vendor};

use super::machine::{CODE, CODE_ALIAS, DATA, DATA_PAGES, FUEL, PAGE};

/// A program lies in these bytes on either side of the border between the two pages of code.
pub const REACH: u64 = 1024;
pub const INT3: u8 = 0xcc;

/// The most pieces that surely fit.
const MAX_PIECES: usize = 15;

/// What a fuzzer says of one piece of a program: two bytes of seed, and an instruction to use if it is fit.
pub type Gene = [u8; 16];

pub struct Program {
    /// 64 or 32. Addresses are then cut to that.
    pub bits: u32,
    /// The bytes from `CODE + PAGE - REACH` on.
    pub image: Vec<u8>,
    /// The address of each instruction, and then that of the end.
    pub boundaries: Vec<u64>,
}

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
    (DATA + page * PAGE + offset) & if random.bool() { !31 } else { !0 }
}

pub fn value(random: &mut Rng) -> u64 {
    match random.u8(..8) {
        0..=2 => pointer(random),
        3 | 4 => random.u64(..70),
        5 => (1u64 << random.u8(..64)).wrapping_sub(random.u64(..2)),
        6 => random.u64(..3).wrapping_neg(),
        _ => random.u64(..),
    }
}

/// The first instruction, if it goes on to the next, gives the same result each time, and leaves the machine usable.
fn fit_instruction(bytes: &[u8], bits: u32) -> Option<Instruction> {
    let options = if Cpuid::host().vendor() == Vendor::Amd {
        DecoderOptions::AMD
    } else {
        0
    };
    let instruction = Decoder::new(bits, bytes, options).decode();
    let upsets = instruction.is_privileged()
        && !matches!(instruction.mnemonic(), M::Cli | M::Sti | M::Out | M::In)
        || matches!(instruction.mnemonic(), M::Rdrand | M::Rdseed);
    (instruction.flow_control() == FlowControl::Next && !upsets).then_some(instruction)
}

fn any_instruction(random: &mut Rng, bits: u32) -> Instruction {
    loop {
        let mut bytes = Vec::with_capacity(24);
        let family = random.u8(..16);
        if random.u8(..12) == 0 {
            bytes.push([0x64, 0x65, 0x64, 0x65, 0xf0, 0xf0, 0x67, 0x36][random.usize(..8)]);
        }
        if family < 13 && random.u8(..if family < 8 { 8 } else { 2 }) == 0 {
            bytes.push([0x66, 0x66, 0xf2, 0xf3][random.usize(..4)]);
        }
        if bits == 64 && family < 13 && random.u8(..3) != 0 {
            bytes.push(0x40 | random.u8(..16));
        }
        match family {
            0..=6 => {}
            7 => bytes.push(
                [
                    0xf7,
                    0xff,
                    0xd3,
                    0xc1,
                    0x8d,
                    0xd8 | random.u8(..8),
                    0xd9,
                    0xdd,
                ][random.usize(..8)],
            ),
            8..=10 => bytes.push(0x0f),
            11 => bytes.extend([
                0x0f,
                [0xa3, 0xab, 0xb3, 0xbb, 0xb1, 0xc7, 0xb6, 0x01][random.usize(..8)],
            ]),
            12 => bytes.extend([0x0f, 0x38 | random.u8(..2) << 1]),
            _ => bytes.extend([
                0xc4,
                random.u8(..8) << 5 | random.u8(1..4),
                random.u8(..) | (random.u8(..2) * 0x78),
            ]),
        }
        bytes.extend(random.u128(..).to_le_bytes());
        // Each try keeps the family, so that sparse ones are not starved.
        let head = bytes.len() - 16;
        for _ in 0..4 {
            if let Some(instruction) = fit_instruction(&bytes, bits) {
                return instruction;
            }
            bytes[head..].copy_from_slice(&random.u128(..).to_le_bytes());
        }
    }
}

struct Builder<'a> {
    random: &'a mut Rng,
    bits: u32,
    encoder: Encoder,
    here: u64,
    boundaries: Vec<u64>,
    /// The base of the last memory operand.
    base: Register,
    /// The ends of the jumps that are to lead to some later instruction.
    forward: Vec<u64>,
    /// The next ordinary instruction, unless chance is to choose it.
    given: Option<Instruction>,
}

impl Builder<'_> {
    fn add(&mut self, instruction: Result<Instruction, IcedError>) {
        self.boundaries.push(self.here);
        let instruction = self.in_mode(instruction.unwrap());
        self.here += self.encoder.encode(&instruction, self.here).unwrap() as u64;
    }

    /// The builder speaks in 64-bit forms. This gives the one for its mode.
    fn in_mode(&self, mut instruction: Instruction) -> Instruction {
        if self.bits == 64 {
            return instruction;
        }
        let narrow = |register: Register| {
            if register.is_gpr64() {
                register.full_register32()
            } else {
                register
            }
        };
        let code = match instruction.code() {
            Code::Mov_r64_imm64 => Code::Mov_r32_imm32,
            Code::Mov_rm64_r64 => Code::Mov_rm32_r32,
            Code::Add_rm64_imm8 => Code::Add_rm32_imm8,
            Code::Lea_r64_m => Code::Lea_r32_m,
            Code::Push_r64 => Code::Push_r32,
            Code::Pop_r64 => Code::Pop_r32,
            Code::Jmp_rm64 => Code::Jmp_rm32,
            Code::Call_rm64 => Code::Call_rm32,
            Code::Retnq => Code::Retnd,
            Code::Pushfq => Code::Pushfd,
            Code::Leaveq | Code::Swapgs => Code::Leaved,
            // The 32-bit form of each branch comes just before the 64-bit one.
            code if instruction.op0_kind() == OpKind::NearBranch64 => {
                Code::try_from(code as usize - 1).unwrap()
            }
            code => code,
        };
        instruction.set_code(code);
        for operand in 0..instruction.op_count() {
            match instruction.op_kind(operand) {
                OpKind::Register => {
                    instruction.set_op_register(operand, narrow(instruction.op_register(operand)))
                }
                OpKind::Immediate8to64 => instruction.set_op_kind(operand, OpKind::Immediate8to32),
                OpKind::Immediate64 => {
                    instruction.set_immediate32(instruction.immediate64() as u32);
                    instruction.set_op_kind(operand, OpKind::Immediate32);
                }
                OpKind::NearBranch64 => instruction.set_op_kind(operand, OpKind::NearBranch32),
                _ => {}
            }
        }
        if instruction.memory_base() == Register::RIP {
            instruction.set_memory_base(Register::None);
            instruction.set_memory_displ_size(4);
        }
        instruction.set_memory_base(narrow(instruction.memory_base()));
        instruction.set_memory_displacement32(instruction.memory_displacement32());
        instruction
    }

    fn register(&mut self) -> Register {
        Register::RAX + self.random.u32(..self.bits / 4)
    }

    fn bare(&mut self, code: Code) {
        self.add(Ok(Instruction::with(code)));
    }

    fn set(&mut self, register: Register, value: u64) {
        self.add(Instruction::with2(Code::Mov_r64_imm64, register, value));
    }

    fn jump_forward(&mut self, code: Code) {
        self.add(Instruction::with_branch(code, self.here));
        self.forward.push(self.here);
    }

    /// Most often the same as the last, so that accesses form groups.
    fn next_base(&mut self) -> Register {
        if self.base == Register::None || self.random.u8(..3) == 0 {
            let (base, address) = (self.register(), pointer(self.random));
            self.set(base, address);
            self.base = base;
        }
        self.base
    }

    fn ordinary(&mut self) {
        let mut instruction = self
            .given
            .take()
            .unwrap_or_else(|| any_instruction(self.random, self.bits));
        let has_address = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        if has_address
            && instruction.memory_base().is_gpr()
            && instruction.memory_base().size() == self.bits as usize / 8
            && instruction.mnemonic() != M::Xlatb
        {
            let (index, kind) = (instruction.memory_index(), self.random.u8(..16));
            let displacement =
                (self.random.i64(-64..64) & if self.random.bool() { !15 } else { !0 }) as u64;
            let (base, displacement) = match kind {
                0 => (
                    instruction.memory_base(),
                    instruction.memory_displacement64(),
                ),
                1 | 2 if index == Register::None => (Register::RIP, pointer(self.random)),
                3 | 4 => (Register::RSP, displacement),
                _ => (self.next_base(), displacement),
            };
            if index.is_gpr() {
                let small = self.random.u64(..16);
                self.set(index.full_register(), small);
            }
            instruction.set_memory_base(base);
            instruction.set_memory_displacement64(displacement);
            instruction.set_memory_displ_size(if base == Register::RIP { 8 } else { 1 });
        } else if instruction.is_ip_rel_memory_operand() {
            instruction.set_memory_base(Register::RIP);
            instruction.set_memory_displacement64(pointer(self.random));
        }
        // AH cannot stand beside a base that needs REX.
        if Encoder::new(self.bits)
            .encode(&self.in_mode(instruction), self.here)
            .is_err()
        {
            return;
        }
        if matches!(instruction.mnemonic(), M::Div | M::Idiv) && self.random.bool() {
            let high = self.random.u64(..2).wrapping_neg();
            self.set(Register::RDX, high);
        }
        self.add(Ok(instruction));
    }

    /// Jumps back to an earlier instruction while there is fuel.
    fn repeat(&mut self) {
        let fuel = MemoryOperand::with_base_displ(Register::RIP, FUEL as i64);
        let target = self.boundaries[self.random.usize(..self.boundaries.len())];
        self.add(Instruction::with1(Code::Dec_rm32, fuel));
        self.add(Instruction::with_branch(Code::Jns_rel32_64, target));
    }

    fn indirect(&mut self, code: Code) {
        let target = self.register();
        if self.random.u8(..4) != 0 {
            let somewhere = MemoryOperand::with_base_displ(Register::RIP, self.here as i64);
            self.add(Instruction::with2(Code::Lea_r64_m, target, somewhere));
            self.forward.push(self.here);
        }
        let slot = MemoryOperand::with_base_displ(Register::RSP, self.random.i64(-2..2) * 8);
        match code {
            Code::Retnq => self.add(Instruction::with2(
                Code::Mov_rm64_r64,
                MemoryOperand::with_base(Register::RSP),
                target,
            )),
            _ if self.random.bool() => return self.add(Instruction::with1(code, target)),
            _ => self.add(Instruction::with2(Code::Mov_rm64_r64, slot, target)),
        }
        self.add(if code == Code::Retnq {
            Ok(Instruction::with(code))
        } else {
            Instruction::with1(code, slot)
        });
    }

    /// A call of the next instruction but one, and a return.
    fn subroutine(&mut self) {
        self.add(Instruction::with_branch(
            Code::Call_rel32_64,
            self.here + 10,
        ));
        self.jump_forward(Code::Jmp_rel32_64);
        let jump = self.forward.pop();
        match self.random.u8(..4) {
            0 => self.indirect(Code::Retnq),
            count => {
                (1..count).for_each(|_| self.ordinary());
                self.bare(Code::Retnq);
            }
        }
        // The jump is to pass the subroutine, so it counts from here.
        self.forward
            .extend(jump.map(|jump| jump | (self.here - jump) << 48));
    }

    /// Changes the immediate of the instruction after the next.
    fn modify_code(&mut self) {
        let immediate = self.here + 7 + u64::from(self.bits / 32) + CODE_ALIAS - CODE;
        let (place, byte) = (
            MemoryOperand::with_base_displ(Register::RIP, immediate as i64),
            self.random.u32(..256),
        );
        self.add(Instruction::with2(Code::Add_rm8_imm8, place, byte));
        let target = self.register();
        self.set(target, 0);
    }

    fn piece(&mut self) {
        let any = self.register();
        match self.random.u8(..64) {
            0..=3 => {
                let condition =
                    Code::values().nth(Code::Jo_rel32_64 as usize + 3 * self.random.usize(..16));
                self.jump_forward(condition.unwrap());
            }
            4 => self.jump_forward(Code::Jmp_rel32_64),
            5 | 6 if !self.boundaries.is_empty() => self.repeat(),
            7 | 8 => self.subroutine(),
            9 => self.indirect(Code::Jmp_rm64),
            10 => self.indirect(Code::Call_rm64),
            11 if self.random.u8(..4) == 0 => self.modify_code(),
            12 => {
                let codes = [
                    Code::Stac,
                    Code::Clac,
                    Code::Swapgs,
                    Code::Pushfq,
                    Code::Cli,
                    Code::Sti,
                    Code::Leaveq,
                ];
                let code = codes[self.random.usize(..codes.len())];
                self.bare(code);
            }
            13 if self.random.u8(..4) == 0 => {
                let code = if self.random.bool() {
                    Code::Call_rel32_64
                } else {
                    Code::Je_rel32_64
                };
                self.add(Instruction::with_branch(code, (1 << 47) + self.here % PAGE));
            }
            14 | 15 => self.add(Instruction::with1(Code::Push_r64, any)),
            16 => self.add(Instruction::with1(Code::Pop_r64, any)),
            17 => {
                let (base, step) = (self.next_base(), self.random.i32(-40..40));
                self.add(Instruction::with2(Code::Add_rm64_imm8, base, step));
            }
            _ => self.ordinary(),
        }
    }
}

/// Without genes, chance alone makes the program.
pub fn generate(random: &mut Rng, bits: u32, genes: &[Gene]) -> Program {
    let border = (CODE + PAGE) & (u64::MAX >> (64 - bits));
    let origin = border - REACH;
    let start = border
        - if random.bool() {
            random.u64(..100)
        } else {
            REACH
        };
    let pieces = if genes.is_empty() {
        random.usize(1..=MAX_PIECES)
    } else {
        0
    };
    let (encoder, base) = (Encoder::new(bits), Register::None);
    let mut builder = Builder {
        random,
        bits,
        encoder,
        here: start,
        boundaries: Vec::new(),
        base,
        forward: Vec::new(),
        given: None,
    };
    (0..pieces).for_each(|_| builder.piece());
    let afterwards = builder.random.fork();
    for [low, high, code @ ..] in genes.iter().take(MAX_PIECES) {
        builder
            .random
            .seed(u16::from_le_bytes([*low, *high]).into());
        builder.given = fit_instruction(code, bits);
        builder.piece();
    }
    *builder.random = afterwards;
    let Builder {
        mut encoder,
        here,
        mut boundaries,
        forward,
        ..
    } = builder;
    boundaries.push(here);

    let mut image = vec![INT3; 2 * REACH as usize];
    image[(start - origin) as usize..(here - origin) as usize]
        .copy_from_slice(&encoder.take_buffer());
    for jump in forward {
        let (end, skipped) = (jump & !(u64::MAX << 48), jump >> 48);
        let later = &boundaries[boundaries.partition_point(|&address| address < end + skipped)..];
        let distance = later[random.usize(..later.len().min(6))] - end;
        image[(end - origin) as usize - 4..][..4].copy_from_slice(&(distance as u32).to_le_bytes());
    }
    Program {
        bits,
        image,
        boundaries,
    }
}
