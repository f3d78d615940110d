//! Pushes and pops.

use iced_x86::{Code, Instruction, MemoryOperand, OpKind};
use vmm_x86::registers::gpr::{RBP, RSP};

use super::Emitter;
use crate::assembler::{offset, sum};
use crate::registers::{ADDRESS, COUNT, GUEST_RSP, home, number};

impl Emitter<'_> {
    /// The host memory of the current instruction's access to the stack. Leaves `ADDRESS` as it is.
    pub(super) fn stack_slot(&mut self) -> MemoryOperand {
        self.memory(1)
    }

    pub(super) fn move_stack(&mut self, distance: i32) {
        self.out.hot.lea(GUEST_RSP, offset(GUEST_RSP, distance));
    }

    pub(super) fn push(&mut self) {
        let insn = &self.step.insn;
        let value = matches!(insn.raw.op0_kind(), OpKind::Register | OpKind::Memory).then(|| self.first_operand());
        let slot = self.stack_slot();
        match value {
            Some(register) => self.out.hot.store(slot, register),
            None => self.out.hot.store_64(slot, insn.immediate),
        }
        self.move_stack(-8);
    }

    pub(super) fn pop(&mut self) {
        let (slot, to) = (self.stack_slot(), number(self.step.insn.raw.op0_register()));
        self.write(to, |code, host| code.load(host, slot));
        if usize::from(to) != RSP {
            self.move_stack(8);
        }
    }

    pub(super) fn leave(&mut self) {
        let (slot, frame) = (self.stack_slot(), home(RBP as u8).expect("RBP has a host register"));
        self.out.hot.lea(GUEST_RSP, offset(frame, 8));
        self.out.hot.load(frame, slot);
    }

    pub(super) fn pushf(&mut self) {
        let slot = self.stack_slot();
        let status = field!(masks.status);
        let parts = [field!(other_flags), field!(interrupt_flag), field!(access_flag)];
        let hot = &mut self.out.hot;
        hot.emit(Ok(Instruction::with(Code::Pushfq)));
        hot.emit(Instruction::with1(Code::Pop_r64, COUNT));
        hot.extract(COUNT, COUNT, status);
        hot.emit(Instruction::with3(Code::VEX_Pdep_r64_r64_rm64, COUNT, COUNT, status));
        for part in parts {
            hot.load(ADDRESS, part);
            hot.lea(COUNT, sum(COUNT, ADDRESS, 0));
        }
        hot.store(slot, COUNT);
        self.move_stack(-8);
    }
}
