//! Guest addresses, and the TLB probe that turns them into host addresses. See
//! `vmm_emulator::internals::tlb`.

use iced_x86::{Code, Instruction, MemoryOperand, Register};
use vmm_emulator::internals::tlb;
use vmm_x86::paging::PAGE_SHIFT;
use vmm_x86::segment::SegReg;

use super::Emitter;
use crate::assembler::{Expect, Jump, element, indexed, offset, sum};
use crate::groups::Membership;
use crate::plan::{Access, Base, OPERAND};
use crate::region::PAGE;
use crate::registers::{ADDRESS, COUNT, GUEST_RSP, POINTER, number, sized};
use crate::runtime::{Exit, Request};

const SHIFT: i32 = tlb::SHIFT as i32;

/// Whom a probe serves.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Probed {
    /// One access. If the probe fails, the instruction is left to the interpreter.
    Alone,
    /// All members of a group. If the probe fails, the code asks for a detour.
    Group,
}

impl Emitter<'_> {
    /// The effective address of an access, without its displacement. It may use RCX and `ADDRESS`.
    fn components(&mut self, access: &Access) -> (Register, Register, u32) {
        let base = match access.base {
            Base::None => Register::None,
            Base::Register(number) => self.read(number, ADDRESS),
            Base::Page => {
                self.out.hot.load(ADDRESS, field!(page));
                ADDRESS
            }
        };
        match access.index {
            Some((number, scale)) => (base, self.read(number, COUNT), scale),
            None => (base, Register::None, 1),
        }
    }

    /// The effective address of an access, as an operand for LEA. It may use RCX and `ADDRESS`.
    pub(super) fn effective_address(&mut self, access: &Access) -> MemoryOperand {
        let (base, index, scale) = self.components(access);
        indexed(base, index, scale, access.displacement)
    }

    /// A register that holds the linear address of an access, less its displacement: the guest's
    /// own, or `ADDRESS`.
    ///
    /// A 32-bit address wraps, so the register is right only for the displacement `anchor` and for
    /// the rest of its page.
    pub(super) fn linear_base(&mut self, access: &Access, anchor: i32) -> Register {
        let (mut base, index, scale) = self.components(access);
        // ESP has no upper half, and the runtime refuses an address near it that has wrapped.
        let near_stack =
            base == GUEST_RSP && index == Register::None && anchor.unsigned_abs() < PAGE;
        if self.variant.is_narrow() && (!near_stack || access.segment.is_some()) {
            return self.wrapped_base(indexed(base, index, scale, anchor), access.segment);
        }
        if index != Register::None {
            self.out.hot.lea(ADDRESS, indexed(base, index, scale, 0));
            base = ADDRESS;
        }
        let segment = match access.segment {
            Some(SegReg::Fs) => field!(fs_base),
            Some(_) => field!(gs_base),
            None if base == Register::None => {
                self.out.hot.set(ADDRESS, 0);
                return ADDRESS;
            }
            None => return base,
        };
        if base == Register::None {
            self.out.hot.load(ADDRESS, segment);
        } else {
            self.out.hot.load(COUNT, segment);
            self.out.hot.lea(ADDRESS, sum(COUNT, base, 0));
        }
        ADDRESS
    }

    fn wrapped_base(&mut self, address: MemoryOperand, segment: Option<SegReg>) -> Register {
        self.out.hot.lea(self.narrowed(ADDRESS), address);
        if let Some(segment) = segment {
            let (unlimited, base) = match segment {
                SegReg::Gs => (field!(unlimited[1]), field!(gs_base)),
                _ => (field!(unlimited[0]), field!(fs_base)),
            };
            self.out.hot.load(COUNT, unlimited);
            self.require(Expect::NotZero);
            self.out.hot.load(COUNT, base);
            self.out
                .hot
                .lea(self.narrowed(ADDRESS), sum(COUNT, ADDRESS, 0));
        }
        if address.displacement != 0 {
            self.out
                .hot
                .lea(ADDRESS, offset(ADDRESS, -address.displacement as i32));
        }
        ADDRESS
    }

    /// Leaves in `POINTER` the addend for `length` bytes at `base + start`. Changes RCX, but not
    /// `ADDRESS`.
    fn probe(&mut self, base: Register, start: i32, length: u32, write: bool, probed: Probed) {
        let tables = *self.out.addresses.tlb(self.variant);
        let last = start + length as i32 - 1;
        let tags = if write { tables.write } else { tables.read };
        let give_up = match probed {
            Probed::Alone => Some(self.bail()),
            Probed::Group => None,
        };
        let hot = &mut self.out.hot;
        let miss = self.out.cold.here();
        let mut last_byte = base;
        if last != 0 {
            hot.lea(COUNT, offset(base, last));
            last_byte = COUNT;
        }
        hot.rotate_right(COUNT, last_byte, PAGE_SHIFT);
        hot.low_word(COUNT, COUNT);
        hot.load(POINTER, element(tables.addend, COUNT));
        hot.load(COUNT, element(tags, COUNT));
        hot.lea(COUNT, sum(COUNT, base, start));
        hot.emit(Instruction::with3(
            Code::VEX_Shrx_r64_rm64_r64,
            COUNT,
            COUNT,
            POINTER,
        ));
        let resume = hot.guard(Expect::One, miss);

        let assist = match probed {
            Probed::Alone => self.out.routines.assist,
            Probed::Group => self.out.routines.assist_group,
        };
        let cold = &mut self.out.cold;
        cold.lea(POINTER, offset(base, start));
        cold.set(COUNT, Request::Access { length, write }.encode());
        cold.jump(Jump::Call, assist);
        cold.mov(POINTER, COUNT);
        cold.jump_unless_zero(resume);
        match give_up {
            Some(bail) => {
                cold.jump(Jump::Always, bail);
            }
            None => {
                let site = cold.jump_to_next();
                self.out.exit_stub(Exit::Ungroup, self.here(), Some(site));
            }
        }
        self.pointer_holds = None;
    }

    /// The host memory at `base + displacement`, through a probe of its own.
    pub(super) fn probe_alone(&mut self, base: Register, access: &Access) -> MemoryOperand {
        let start = access.displacement;
        self.probe(base, start, access.size, access.write, Probed::Alone);
        sum(POINTER, base, access.displacement - SHIFT)
    }

    /// The host memory of the current instruction's access number `which`. It counts from
    /// `POINTER`, and perhaps from one more register. Changes RCX, and `ADDRESS` unless the base is
    /// RSP.
    pub(super) fn memory(&mut self, which: usize) -> MemoryOperand {
        let access = self.step.plan.accesses[which].expect("the plan of this kind has the access");
        let member = self.step.groups[which].filter(|member| self.groups[member.group].members > 1);
        if let Some(member) = member {
            return self.memory_in_group(&access, member);
        }
        let base = self.linear_base(&access, access.displacement);
        self.check_alignment(&access, base, access.displacement);
        self.probe_alone(base, &access)
    }

    /// The host memory of a member of a group. The first member probes for all.
    fn memory_in_group(&mut self, access: &Access, member: Membership) -> MemoryOperand {
        let group = self.groups[member.group];
        let slot = field!(groups[group.slot]);
        if member.first {
            let base = self.linear_base(access, group.start);
            self.check_alignment(access, base, access.displacement);
            let length = (group.end - group.start) as u32;
            self.probe(base, group.start, length, group.write, Probed::Group);
            self.out.hot.lea(POINTER, sum(POINTER, base, -SHIFT));
            if group.interleaved {
                self.out.hot.store(slot, POINTER);
            }
        } else {
            if self.pointer_holds != Some(member.group) {
                assert!(group.interleaved, "only an access changes the pointer");
                self.out.hot.load(POINTER, slot);
            }
            self.check_alignment(access, POINTER, member.position);
        }
        self.pointer_holds = Some(member.group);
        offset(POINTER, member.position)
    }

    /// Checks an access at `base + displacement`, in the guest's addresses or the host's, which are
    /// aligned alike.
    fn check_alignment(&mut self, access: &Access, base: Register, displacement: i32) {
        // The plan has checked a RIP-relative address.
        if access.aligned && (access.base != Base::Page || access.segment.is_some()) {
            // Only the bits that must be zero remain after the shift.
            let hot = &mut self.out.hot;
            let shift = 32 - access.size.ilog2();
            hot.set(COUNT, shift);
            hot.shift_left(base);
            hot.lea(Register::ECX, offset(COUNT, (displacement << shift) + 1));
            self.require(Expect::One);
        }
    }

    /// The same memory, counted from `POINTER` alone.
    pub(super) fn fold(&mut self, place: MemoryOperand) -> MemoryOperand {
        if place.index != Register::None {
            self.out.hot.lea(POINTER, sum(POINTER, place.index, 0));
        }
        offset(POINTER, place.displacement as i32)
    }

    /// The host register that holds the 64-bit value of the first operand, which is loaded into
    /// `ADDRESS` if need be.
    pub(super) fn first_operand(&mut self) -> Register {
        let raw = &self.step.insn.raw;
        if self.step.plan.accesses[OPERAND].is_none() {
            return self.read(number(raw.op0_register()), ADDRESS);
        }
        let place = self.memory(OPERAND);
        let value = sized(ADDRESS, raw.memory_size().size());
        self.out.hot.load(value, place);
        ADDRESS
    }
}
