//! Jumps, calls and returns.
//!
//! Within a page, code jumps straight to code. Any other jump carries the guest's target in
//! `ADDRESS` to an entry that checks it, so links, the table of targets and the host's return
//! addresses are all mere guesses.

use iced_x86::{Code, ConditionCode, Instruction};
use vmm_emulator::internals::{CANONICAL_MARGIN, CodeAddress};

use super::Emitter;
use crate::assembler::{Expect, Jump, offset};
use crate::region::PAGE;
use crate::registers::{ADDRESS, COUNT, POINTER, sized};
use crate::runtime::{Exit, Origin};

#[derive(Clone, Copy)]
enum Section {
    Hot,
    Cold,
}

/// Whether a jump to this distance from the start of a page needs to be ready for an address that
/// is not canonical.
fn may_leave_canonical(target: i32) -> bool {
    u64::from(target.unsigned_abs()) >= CANONICAL_MARGIN
}

impl Emitter<'_> {
    /// The origin of the current instruction's jump, after it has moved RSP by `moved`.
    fn origin(&self, moved: i8) -> u32 {
        Origin {
            offset: self.step.offset,
            stack: -moved,
        }
        .encode()
    }

    /// Jumps to an offset in this page.
    fn local(&mut self, how: Jump, target: u32) {
        let at = self.page.with_offset(target);
        let label = self.labels.get(&target);
        let compiled = self.compiled.get(&at.key(self.variant as u8));
        match (label, compiled) {
            (Some(&Some(position)), _) => {
                self.out.hot.jump(how, position);
            }
            (Some(None), _) => {
                let site = self.out.hot.jump(how, 0);
                self.jumps.push((site, target));
            }
            (None, Some(entry)) => {
                self.out.hot.jump(how, entry.direct);
            }
            (None, None) => {
                let site = self.out.hot.jump(how, self.out.cold.here());
                self.out.exit_stub(Exit::Link, at, Some(site));
            }
        }
    }

    /// Jumps to `ADDRESS`, which is likely the same each time.
    fn far(&mut self, how: Jump) {
        let site = self.out.hot.jump(how, self.out.cold.here());
        self.out
            .exit_stub(Exit::LinkFar, CodeAddress::NONE, Some(site));
    }

    /// Sets up a jump to a distance from the start of this page.
    fn aim(&mut self, section: Section, target: i32) {
        let page = field!(page);
        let origin = self.origin(0);
        let address = self.narrowed(ADDRESS);
        let code = match section {
            Section::Hot => &mut self.out.hot,
            Section::Cold => &mut self.out.cold,
        };
        code.load(ADDRESS, page);
        code.lea(address, offset(ADDRESS, target));
        if may_leave_canonical(target) {
            code.set(POINTER, origin);
        }
    }

    /// Goes on with the next instruction, whose code does not follow.
    pub(super) fn go_on(&mut self) {
        if self.step.end() < PAGE {
            return self.local(Jump::Always, self.step.end());
        }
        self.aim(Section::Hot, self.step.end() as i32);
        self.far(Jump::Always);
    }

    /// The direct jump of the current instruction.
    fn direct(&mut self, how: Jump, target: i32) {
        // A label of this region polls by itself.
        if target <= self.step.offset as i32 && !self.labels.contains_key(&(target as u32)) {
            self.poll();
        }
        if let Some(local) = self.step.local_target() {
            self.local(how, local);
        } else if how == Jump::Always {
            self.aim(Section::Hot, target);
            self.far(how);
        } else {
            self.out.hot.jump(how, self.out.cold.here());
            self.aim(Section::Cold, target);
            let site = self.out.cold.jump_to_next();
            self.out
                .exit_stub(Exit::LinkFar, CodeAddress::NONE, Some(site));
        }
    }

    pub(super) fn branch(&mut self) {
        let condition = self.step.insn.raw.condition_code() as u8 - ConditionCode::o as u8;
        let target = self.step.target().expect("a branch is direct");
        self.direct(Jump::If(condition), target);
    }

    fn load_indirect_target(&mut self) {
        let target = self.first_operand();
        if target != ADDRESS {
            self.out
                .hot
                .mov(self.narrowed(ADDRESS), self.narrowed(target));
        }
    }

    pub(super) fn jump(&mut self) {
        if let Some(target) = self.step.target() {
            return self.direct(Jump::Always, target);
        }
        self.load_indirect_target();
        self.out.hot.set(POINTER, self.origin(0));
        self.out.indirect_jump(self.variant);
    }

    pub(super) fn call(&mut self) {
        let step = self.step;
        if !step.disguised {
            // Leaving empties the host's stack.
            self.out
                .addresses
                .load_attention_and_depth(&mut self.out.hot);
            self.require(Expect::NotZero);
        }
        match step.target() {
            None if self.variant.is_narrow() => self.load_indirect_target(),
            None => {
                self.load_indirect_target();
                self.require_canonical();
            }
            Some(target) if may_leave_canonical(target) && !self.variant.is_narrow() => {
                self.out.hot.load(ADDRESS, field!(page));
                self.out.hot.lea(ADDRESS, offset(ADDRESS, target));
                self.require_canonical();
            }
            Some(_) => {}
        }
        let slot = self.stack_slot();
        self.out.hot.load(COUNT, field!(page));
        self.out.hot.lea(COUNT, offset(COUNT, step.end() as i32));
        self.out.hot.store(slot, self.narrowed(COUNT));
        self.move_stack(-1);
        match (step.local_target(), step.target()) {
            (Some(target), _) if step.disguised => return self.local(Jump::Always, target),
            (Some(target), _) => self.local(Jump::Call, target),
            (None, Some(_)) => {
                self.out
                    .hot
                    .lea(self.narrowed(ADDRESS), offset(COUNT, step.insn.immediate));
                self.far(Jump::Call);
            }
            (None, None) => {
                let out = &mut *self.out;
                out.addresses.load_target(&mut out.hot, self.variant);
                let resume = out.hot.guard(Expect::NotZero, out.cold.here());
                out.cold.set_wide(COUNT, out.routines.lookup_anew_address);
                out.cold.jump(Jump::Always, resume);
                out.hot.emit(Instruction::with1(Code::Call_rm64, COUNT));
            }
        }
        self.after_return();
    }

    /// Checks that the return which has come here is meant for the next instruction.
    fn after_return(&mut self) {
        let elsewhere = self.out.routines.indirect[self.variant as usize];
        if self.step.end() >= PAGE {
            self.out.hot.jump(Jump::Always, elsewhere);
            return;
        }
        let out = &mut *self.out;
        let next = self.page.with_offset(self.step.end());
        out.addresses.compare_code(&mut out.hot, next, self.variant);
        out.hot.guard(Expect::One, elsewhere);
        out.enter_page(next);
    }

    /// A call would have written to the stack by the time that the dispatcher found out.
    fn require_canonical(&mut self) {
        let hot = &mut self.out.hot;
        let count = sized(COUNT, 4);
        // Adding 2^47 makes bits 48 to 63 of a canonical address zero, and adding 2^48 more, one.
        hot.rotate_right(COUNT, ADDRESS, 32);
        hot.lea(count, offset(COUNT, 0x1_8000));
        hot.rotate_right(count, count, 16);
        hot.low_word(COUNT, COUNT);
        self.require(Expect::One);
    }

    pub(super) fn ret(&mut self) {
        let slot = self.stack_slot();
        self.out.hot.load(self.narrowed(ADDRESS), slot);
        self.move_stack(1);
        self.out.hot.set(POINTER, self.origin(8));
        if self.step.disguised {
            self.out.indirect_jump(self.variant);
        } else {
            self.out.hot.emit(Ok(Instruction::with(Code::Retnq)));
        }
    }

    /// Checks that the page in which the current instruction ends is still `rest`.
    pub(super) fn check_next_page(&mut self, rest: CodeAddress) {
        let here = self.here();
        let address = self.narrowed(ADDRESS);
        let out = &mut *self.out;
        out.hot.load(ADDRESS, field!(page));
        out.hot.lea(address, offset(ADDRESS, PAGE as i32));
        out.addresses.compare_code(&mut out.hot, rest, self.variant);
        let site = out.hot.guard(Expect::One, out.cold.here());
        out.cold.set(POINTER, here.get());
        out.exit_stub(Exit::Straddle, rest.with_offset(here.offset()), Some(site));
    }
}
