//! The system instructions that a kernel runs all the time, and the loading of the vector and x87
//! units.

use std::mem::offset_of;

use iced_x86::{Code, Instruction};
use vmm_x86::registers::rflags;
use vmm_x86::segment::{SegReg, Segment};
use vmm_x86::state::CpuState;

use super::Emitter;
use crate::assembler::{Expect, Jump, offset};
use crate::plan::{Kind, Unit};
use crate::registers::{ADDRESS, COUNT, POINTER, sized};
use crate::runtime::Request;

impl Emitter<'_> {
    /// Makes sure that a unit of the host holds the guest's state, and that the guest may use it.
    pub(super) fn wake(&mut self, unit: Unit) {
        if self.live_units >> unit as u8 & 1 != 0 {
            return;
        }
        self.live_units |= 1 << unit as u8;
        if unit == Unit::Avx {
            self.live_units |= 1 << Unit::Sse as u8;
        }
        let bail = self.bail();
        let image = field!(fx_image);
        let live = match unit {
            Unit::Sse => field!(sse_live),
            Unit::Avx => field!(avx_live),
            Unit::X87 => field!(x87_live),
        };
        let out = &mut *self.out;
        out.hot.load(sized(COUNT, 4), live);
        let resume = out.hot.guard(Expect::NotZero, out.cold.here());
        if unit == Unit::X87 {
            // FXRSTOR loads the XMM registers too, so the image first gets what they hold.
            out.cold
                .emit(Instruction::with1(Code::Fxsave64_m512byte, image));
            out.cold.set(COUNT, Request::WakeX87.encode());
            out.cold.jump(Jump::Call, out.routines.assist);
            out.cold.guard(Expect::NotZero, bail);
            out.cold
                .emit(Instruction::with1(Code::Fxrstor64_m512byte, image));
            out.cold.jump(Jump::Always, resume);
        } else {
            out.cold.jump(Jump::Call, out.routines.wake);
            out.cold.load(sized(COUNT, 4), live);
            out.cold.jump_unless_zero(resume);
            out.cold.jump(Jump::Always, bail);
        }
    }

    /// CLI, STI, CLAC and STAC. The plan admits them in ring 0 alone.
    pub(super) fn change_flag(&mut self) {
        let kind = self.step.plan.kind;
        if kind == Kind::Sti {
            self.out.hot.load(sized(COUNT, 4), field!(no_interrupt));
            self.require(Expect::NotZero);
        }
        let (place, value) = match kind {
            Kind::Cli => (field!(interrupt_flag), 0),
            Kind::Sti => (field!(interrupt_flag), rflags::IF),
            Kind::Clac => (field!(access_flag), 0),
            _ => (field!(access_flag), rflags::AC),
        };
        self.out.hot.store_64(place, value as i32);
    }

    /// It ends all groups, so the pointer is free.
    pub(super) fn swapgs(&mut self) {
        const OWN: usize = offset_of!(CpuState, segments)
            + SegReg::Gs as usize * size_of::<Segment>()
            + offset_of!(Segment, base);
        let own = offset(POINTER, OWN as i32);
        let other = offset(POINTER, offset_of!(CpuState, msrs.kernel_gs_base) as i32);
        let state = field!(state);
        let copy = field!(gs_base);
        let hot = &mut self.out.hot;
        hot.load(POINTER, state);
        hot.load(COUNT, own);
        hot.load(ADDRESS, other);
        hot.store(other, COUNT);
        hot.store(own, ADDRESS);
        hot.store(copy, ADDRESS);
        self.pointer_holds = None;
    }
}
