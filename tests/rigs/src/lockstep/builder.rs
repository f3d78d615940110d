//! Writes a program's code, piece by piece.

use fastrand::Rng;
use iced_x86::{
    Code, Encoder, IcedError, Instruction, MemoryOperand, Mnemonic as M, OpKind, Register,
};

use super::machine::{CODE, CODE_ALIAS, FUEL, PAGE};
use super::program::Gene;
use super::random::{any_instruction, fit_instruction, pointer};

/// An instruction that ends in the distance to some later instruction, which is yet to be chosen.
struct Forward {
    end: u64,
    /// The least address that it may lead to.
    earliest: u64,
}

pub struct Builder<'a> {
    random: &'a mut Rng,
    bits: u32,
    encoder: Encoder,
    here: u64,
    boundaries: Vec<u64>,
    /// The base of the last memory operand.
    base: Register,
    forward: Vec<Forward>,
    /// The next ordinary instruction, unless chance is to choose it.
    given: Option<Instruction>,
}

impl<'a> Builder<'a> {
    /// A builder of code that starts at `start`.
    pub fn new(random: &'a mut Rng, bits: u32, start: u64) -> Self {
        Self {
            random,
            bits,
            encoder: Encoder::new(bits),
            here: start,
            boundaries: Vec::new(),
            base: Register::None,
            forward: Vec::new(),
            given: None,
        }
    }

    /// Adds a piece for each gene. The choices after them are the same whatever they were.
    pub fn express(&mut self, genes: &[Gene]) {
        let afterwards = self.random.fork();
        for [low, high, code @ ..] in genes {
            self.random.seed(u16::from_le_bytes([*low, *high]).into());
            self.given = fit_instruction(code, self.bits);
            self.piece();
        }
        *self.random = afterwards;
    }

    /// Chooses the targets of the forward jumps. Returns the code and its boundaries.
    pub fn finish(mut self) -> (Vec<u8>, Vec<u64>) {
        self.boundaries.push(self.here);
        let start = self.boundaries[0];
        let mut code = self.encoder.take_buffer();
        for Forward { end, earliest } in self.forward {
            let first = self
                .boundaries
                .partition_point(|&address| address < earliest);
            let later = &self.boundaries[first..];
            let target = later[self.random.usize(..later.len().min(6))];
            let distance = (target - end) as u32;
            code[(end - start) as usize - 4..][..4].copy_from_slice(&distance.to_le_bytes());
        }
        (code, self.boundaries)
    }

    /// Makes the last instruction lead to some later one.
    fn lead_forward(&mut self) {
        self.forward.push(Forward {
            end: self.here,
            earliest: self.here,
        });
    }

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
        self.lead_forward();
    }

    /// Most often the same as the last, so that accesses form groups.
    fn next_base(&mut self) -> Register {
        if self.base == Register::None || self.random.u8(..3) == 0 {
            let base = self.register();
            let address = pointer(self.random);
            self.set(base, address);
            self.base = base;
        }
        self.base
    }

    /// Mostly makes a memory operand lead to the data pages.
    fn steer(&mut self, instruction: &mut Instruction) {
        let index = instruction.memory_index();
        let kind = self.random.u8(..16);
        let mut near = self.random.i64(-64..64) as u64;
        if self.random.bool() {
            near &= !15;
        }
        let (base, displacement) = match kind {
            0 => (
                instruction.memory_base(),
                instruction.memory_displacement64(),
            ),
            1 | 2 if index == Register::None => (Register::RIP, pointer(self.random)),
            3 | 4 => (Register::RSP, near),
            _ => (self.next_base(), near),
        };
        if index.is_gpr() {
            let small = self.random.u64(..16);
            self.set(index.full_register(), small);
        }
        instruction.set_memory_base(base);
        instruction.set_memory_displacement64(displacement);
        instruction.set_memory_displ_size(if base == Register::RIP { 8 } else { 1 });
    }

    fn ordinary(&mut self) {
        let mut instruction = match self.given.take() {
            Some(given) => given,
            None => any_instruction(self.random, self.bits),
        };
        let has_address = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        let base = instruction.memory_base();
        let has_full_base = base.is_gpr() && base.size() == self.bits as usize / 8;
        if has_address && has_full_base && instruction.mnemonic() != M::Xlatb {
            self.steer(&mut instruction);
        } else if instruction.is_ip_rel_memory_operand() {
            instruction.set_memory_base(Register::RIP);
            instruction.set_memory_displacement64(pointer(self.random));
        }
        // AH cannot stand beside a base that needs REX.
        let trial = Encoder::new(self.bits).encode(&self.in_mode(instruction), self.here);
        if trial.is_err() {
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
            self.lead_forward();
        }
        let slot = MemoryOperand::with_base_displ(Register::RSP, self.random.i64(-2..2) * 8);
        if code == Code::Retnq {
            let top = MemoryOperand::with_base(Register::RSP);
            self.add(Instruction::with2(Code::Mov_rm64_r64, top, target));
            self.bare(code);
        } else if self.random.bool() {
            self.add(Instruction::with1(code, target));
        } else {
            self.add(Instruction::with2(Code::Mov_rm64_r64, slot, target));
            self.add(Instruction::with1(code, slot));
        }
    }

    /// A call of the next instruction but one, and a return.
    fn subroutine(&mut self) {
        self.add(Instruction::with_branch(
            Code::Call_rel32_64,
            self.here + 10,
        ));
        self.jump_forward(Code::Jmp_rel32_64);
        let mut jump = self.forward.pop().expect("it has just been added");
        match self.random.u8(..4) {
            0 => self.indirect(Code::Retnq),
            count => {
                for _ in 1..count {
                    self.ordinary();
                }
                self.bare(Code::Retnq);
            }
        }
        // The jump is to pass the subroutine.
        jump.earliest = self.here;
        self.forward.push(jump);
    }

    /// Changes the immediate of the instruction after the next.
    fn modify_code(&mut self) {
        let immediate = self.here + 7 + u64::from(self.bits / 32) + CODE_ALIAS - CODE;
        let place = MemoryOperand::with_base_displ(Register::RIP, immediate as i64);
        let byte = self.random.u32(..256);
        self.add(Instruction::with2(Code::Add_rm8_imm8, place, byte));
        let target = self.register();
        self.set(target, 0);
    }

    /// Adds an instruction, or a few that belong together.
    pub fn piece(&mut self) {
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
                let base = self.next_base();
                let step = self.random.i32(-40..40);
                self.add(Instruction::with2(Code::Add_rm64_imm8, base, step));
            }
            _ => self.ordinary(),
        }
    }
}
