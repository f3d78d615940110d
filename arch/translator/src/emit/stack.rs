//! Pushes and pops.

use iced_x86::{Code, Instruction, MemoryOperand, OpKind, Register};
use vmm_x86::registers::gpr::{RBP, RSP};
use vmm_x86::registers::rflags;

use super::Emitter;
use crate::assembler::{offset, sum};
use crate::plan::STACK;
use crate::registers::{ADDRESS, COUNT, GUEST_RSP, home, number, sized};

impl Emitter<'_> {
    /// The host memory of the current instruction's access to the stack. Leaves `ADDRESS` as it is.
    pub(super) fn stack_slot(&mut self) -> MemoryOperand {
        self.memory(STACK)
    }

    /// Moves the stack pointer by a number of slots.
    pub(super) fn move_stack(&mut self, slots: i32) {
        self.out.hot.lea(
            self.narrowed(GUEST_RSP),
            offset(GUEST_RSP, slots * self.variant.width() as i32),
        );
    }

    pub(super) fn push(&mut self) {
        let insn = &self.step.insn;
        let value = match insn.raw.op0_kind() {
            OpKind::Register | OpKind::Memory => Some(self.first_operand()),
            _ => None,
        };
        let slot = self.stack_slot();
        match value {
            Some(register) => self.out.hot.store(slot, self.narrowed(register)),
            None if self.variant.is_narrow() => self.out.hot.store_32(slot, insn.immediate as u32),
            None => self.out.hot.store_64(slot, insn.immediate),
        }
        self.move_stack(-1);
    }

    pub(super) fn pop(&mut self) {
        let slot = self.stack_slot();
        let to = number(self.step.insn.raw.op0_register());
        let width = self.variant.width();
        self.write(to, |code, host| code.load(sized(host, width), slot));
        if usize::from(to) != RSP {
            self.move_stack(1);
        }
    }

    pub(super) fn leave(&mut self) {
        let slot = self.stack_slot();
        let frame = home(RBP as u8).expect("RBP has a host register");
        self.out.hot.lea(
            self.narrowed(GUEST_RSP),
            offset(frame, self.variant.width() as i32),
        );
        self.out.hot.load(self.narrowed(frame), slot);
    }

    pub(super) fn pushf(&mut self) {
        let slot = self.stack_slot();
        let parts = [
            field!(other_flags),
            field!(interrupt_flag),
            field!(access_flag),
        ];
        let hot = &mut self.out.hot;
        hot.mov(ADDRESS, Register::RAX);
        hot.emit(Ok(Instruction::with(Code::Lahf)));
        hot.emit(Instruction::with2(
            Code::Movzx_r32_rm8,
            Register::ECX,
            Register::AH,
        ));
        hot.set(Register::RAX, 0);
        hot.emit(Instruction::with1(Code::Seto_rm8, Register::AL));
        hot.rotate_right(Register::EAX, Register::EAX, 32 - rflags::OF.ilog2());
        // LAHF sets bit 1, which is among the other flags too.
        hot.lea(COUNT, sum(COUNT, Register::RAX, -2));
        hot.mov(Register::RAX, ADDRESS);
        for part in parts {
            hot.load(ADDRESS, part);
            hot.lea(COUNT, sum(COUNT, ADDRESS, 0));
        }
        hot.store(slot, COUNT);
        self.move_stack(-1);
    }
}
