//! Instructions that the host executes as they are, once their registers and their address have
//! been replaced.

use iced_x86::{Code, Instruction, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};
use vmm_x86::registers::gpr::RCX;

use super::{Emitter, spilled};
use crate::assembler::{Expect, indexed, offset, sum};
use crate::context::X87_RAN;
use crate::plan::{Kind, OPERAND, gpr_operands, host_form, needs_scratch};
use crate::registers::{ADDRESS, COUNT, POINTER, home, is_high_byte, number, same_part, sized};

/// The guest's registers that are copied into RCX and `ADDRESS` for one instruction.
#[derive(Default)]
struct Copies([Option<u8>; 2]);

impl Copies {
    const SCRATCH: [Register; 2] = [COUNT, ADDRESS];

    fn add(&mut self, number: u8) {
        if let Some(slot) = self
            .0
            .iter_mut()
            .find(|slot| slot.is_none_or(|own| own == number))
        {
            *slot = Some(number);
        }
    }

    fn takes_address(&self) -> bool {
        let [_, in_address] = self.0;
        in_address.is_some()
    }

    fn iter(&self) -> impl Iterator<Item = (u8, Register)> {
        self.0
            .into_iter()
            .zip(Self::SCRATCH)
            .filter_map(|(number, scratch)| Some((number?, scratch)))
    }

    fn host(&self, guest: Register) -> Register {
        let number = number(guest);
        let host = match self.iter().find(|&(copied, _)| copied == number) {
            Some((_, scratch)) => scratch,
            None => home(number).expect("the plan has counted the scratch registers"),
        };
        same_part(host, guest)
    }
}

/// A new instruction with the form of `raw`. Of its prefixes, only LOCK carries over.
fn rebuild(
    raw: &Instruction,
    place: Option<MemoryOperand>,
    host: impl Fn(Register) -> Register,
) -> Instruction {
    let mut out = Instruction::default();
    out.set_code(host_form(raw.code()));
    out.set_has_lock_prefix(raw.has_lock_prefix());
    for operand in 0..raw.op_count() {
        out.set_op_kind(operand, raw.op_kind(operand));
        match raw.op_kind(operand) {
            OpKind::Register if raw.op_register(operand).is_gpr() => {
                out.set_op_register(operand, host(raw.op_register(operand)));
            }
            OpKind::Register => out.set_op_register(operand, raw.op_register(operand)),
            OpKind::Memory => {
                let place = place.expect("the plan has an access for each memory operand");
                out.set_memory_base(place.base);
                out.set_memory_index(place.index);
                out.set_memory_index_scale(place.scale);
                out.set_memory_displacement64(place.displacement as u64);
                out.set_memory_displ_size(place.displ_size);
            }
            _ => out.set_immediate_u64(operand, raw.immediate(operand)),
        }
    }
    out
}

/// A move between a host register and a guest register that has none, which is a plain load or
/// store.
enum SpillMove {
    Load { to: Register, from: u8 },
    Store { to: u8, from: Register },
}

fn spill_move(raw: &Instruction) -> Option<SpillMove> {
    let to = raw.op0_register();
    let from = raw.op1_register();
    if raw.mnemonic() != Mnemonic::Mov || !to.is_gpr() || !from.is_gpr() {
        return None;
    }
    match (home(number(to)), home(number(from)), to.size()) {
        (Some(host), None, size @ (4 | 8)) => Some(SpillMove::Load {
            to: sized(host, size),
            from: number(from),
        }),
        (None, Some(host), 8) => Some(SpillMove::Store {
            to: number(to),
            from: host,
        }),
        _ => None,
    }
}

impl Emitter<'_> {
    pub(super) fn native(&mut self) {
        let raw = &self.step.insn.raw;
        let plan = &self.step.plan;
        match spill_move(raw) {
            Some(SpillMove::Load { to, from }) => return self.out.hot.load(to, spilled(from)),
            Some(SpillMove::Store { to, from }) => return self.out.hot.store(spilled(to), from),
            None => {}
        }
        let mut copies = Copies::default();
        if plan.kind == Kind::NativeWithRcx {
            copies.add(RCX as u8);
        }
        let high = gpr_operands(raw).any(|(_, register)| is_high_byte(register));
        for (_, guest) in gpr_operands(raw) {
            if needs_scratch(guest, high) {
                copies.add(number(guest));
            }
        }

        let mut place = None;
        if plan.accesses[OPERAND].is_some() {
            let mut memory = self.memory(OPERAND);
            if high || copies.takes_address() {
                memory = self.fold(memory);
            }
            place = Some(memory);
        }
        for (guest, scratch) in copies.iter() {
            let replaced = |(operand, register): (u32, Register)| {
                let access = plan.uses[operand as usize];
                let overwritten = access == OpAccess::Write && register.size() >= 4;
                number(register) != guest || access == OpAccess::None || overwritten
            };
            match home(guest) {
                Some(own) => self.out.hot.mov(scratch, own),
                None if gpr_operands(raw).all(replaced) => {}
                None => self.out.hot.load(scratch, spilled(guest)),
            }
        }
        let instruction = rebuild(raw, place, |guest| copies.host(guest));
        self.out.hot.emit(Ok(instruction));
        for (guest, scratch) in copies.iter() {
            if plan.written >> guest & 1 == 0 {
                continue;
            }
            match home(guest) {
                Some(own) => self.out.hot.mov(own, scratch),
                None => self.out.hot.store(spilled(guest), scratch),
            }
        }
    }

    /// The host's pointers would lead into host code, so the guest's are kept in the context.
    pub(super) fn x87(&mut self) {
        self.native();
        let step = self.step;
        if let Some(access) = &step.plan.accesses[OPERAND] {
            let address = self.effective_address(access);
            self.out.hot.lea(self.narrowed(COUNT), address);
            self.out.hot.store(field!(x87_operand), COUNT);
            self.out
                .hot
                .store_32(field!(x87_segment), step.insn.segment as u32 + 1);
        }
        self.out.hot.load(COUNT, field!(page));
        self.out.hot.lea(COUNT, offset(COUNT, step.offset as i32));
        self.out.hot.store(field!(x87_instruction), COUNT);
        self.out.hot.store_32(
            field!(x87_opcode),
            u32::from(step.insn.x87_opcode) | X87_RAN,
        );
    }

    pub(super) fn lea(&mut self) {
        let to = self.step.insn.raw.op0_register();
        let access = self
            .step
            .plan
            .address
            .expect("the plan of LEA has an address");
        let address = self.effective_address(&access);
        if to.size() == 2 && home(number(to)).is_none() {
            self.out.hot.lea(COUNT, address);
            let slot = spilled(number(to));
            return self.out.hot.emit(Instruction::with2(
                Code::Mov_rm16_r16,
                slot,
                sized(COUNT, 2),
            ));
        }
        self.write(number(to), |code, host| {
            code.lea(sized(host, to.size()), address)
        });
    }

    /// The host must not raise #DE. So it divides only a dividend that fits its lower half, and by
    /// neither 0 nor -1.
    pub(super) fn divide(&mut self) {
        let raw = &self.step.insn.raw;
        let size = usize::from(self.step.insn.size);
        let signed = raw.mnemonic() == Mnemonic::Idiv;
        let divisor = self.first_operand();
        let count = sized(COUNT, size);
        if signed {
            self.spread_sign(Register::RAX, size, 8 * size as u32 - 1);
            self.out.hot.emit(Instruction::with1(Code::Not_rm64, COUNT));
            self.out.hot.lea(count, sum(COUNT, Register::RDX, 2));
            self.require(Expect::One);
            self.out.hot.lea(count, offset(divisor, 1));
            self.require(Expect::NotZero);
        } else {
            self.out.hot.lea(count, offset(Register::RDX, 1));
            self.require(Expect::One);
        }
        self.out.hot.mov(count, sized(divisor, size));
        self.require(Expect::NotZero);
        self.out
            .hot
            .emit(Instruction::with1(raw.code(), sized(divisor, size)));
    }

    /// Sets `size` bytes of RCX to a register other than RCX, shifted right with its sign.
    fn spread_sign(&mut self, from: Register, size: usize, shift: u32) {
        let code = if size == 8 {
            Code::VEX_Sarx_r64_rm64_r64
        } else {
            Code::VEX_Sarx_r32_rm32_r32
        };
        self.out.hot.set(COUNT, shift);
        self.out.hot.emit(Instruction::with3(
            code,
            sized(COUNT, size),
            sized(from, size),
            sized(COUNT, size),
        ));
    }

    /// Finds the word that holds the bit, and has the host test a bit within that word.
    pub(super) fn bit_string(&mut self) {
        let raw = &self.step.insn.raw;
        let size = usize::from(self.step.insn.size);
        let access = self.step.plan.accesses[OPERAND].expect("the plan has the access");
        let bit = number(raw.op1_register());
        let shift = (8 * size).ilog2();
        let base = self.linear_base(&access, access.displacement);
        // No group holds the pointer here, since this access changes it.
        let host = self.read(bit, POINTER);
        self.spread_sign(host, size, shift);
        if size == 4 {
            self.out.hot.emit(Instruction::with2(
                Code::Movsxd_r64_rm32,
                COUNT,
                sized(COUNT, 4),
            ));
        }
        self.out
            .hot
            .lea(ADDRESS, indexed(base, COUNT, size as u32, 0));
        let place = self.probe_alone(ADDRESS, &access);
        let host = self.read(bit, COUNT);
        self.out.hot.low_bits(COUNT, host, shift);
        let instruction = rebuild(raw, Some(place), |_| sized(COUNT, size));
        self.out.hot.emit(Ok(instruction));
    }
}
