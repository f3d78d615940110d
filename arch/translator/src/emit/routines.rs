//! The code that all regions share, and the stubs and entries that belong to no instruction.

use std::mem::offset_of;

use iced_x86::{Code, Instruction, Register};
use vmm_emulator::Cpu;
use vmm_emulator::internals::{CodeAddress, tlb};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SHIFT};

use super::Output;
use crate::assembler::{Assembler, Expect, Jump, absolute, element, offset, sum};
use crate::context::{Context, TARGET_ROTATION, TARGETS, Variant};
use crate::glue;
use crate::registers::{ADDRESS, COUNT, POINTER, sized};
use crate::runtime::{Exit, Request};

/// What the code of one processor refers to.
#[derive(Clone, Copy)]
pub struct Addresses {
    context: u32,
    attention: u32,
    tlbs: [tlb::Addresses; 2],
}

impl Addresses {
    /// Fails unless all of it lies below 2 GiB.
    pub fn new(context: u32, cpu: &Cpu) -> Option<Self> {
        let user = cpu.tlb_addresses(Variant::User.privilege())?;
        let supervisor = cpu.tlb_addresses(Variant::Supervisor.privilege())?;
        Some(Self {
            context,
            attention: cpu.attention().low_address()?,
            tlbs: [user, supervisor],
        })
    }

    pub fn belong_to(&self, cpu: &Cpu) -> bool {
        Self::new(self.context, cpu)
            .is_some_and(|own| own.attention == self.attention && own.tlbs == self.tlbs)
    }

    /// Sets RCX to zero exactly if the attention flag is raised.
    pub(super) fn load_attention(&self, code: &mut Assembler) {
        code.load(sized(COUNT, 4), absolute(self.attention));
    }

    /// The same, and also if the host's stack is full, which it is at a multiple of 64 KiB.
    pub(super) fn load_attention_and_depth(&self, code: &mut Assembler) {
        code.load(sized(COUNT, 4), absolute(self.attention + 4));
        code.shift_left(Register::RSP);
    }

    pub(super) fn tlb(&self, variant: Variant) -> &tlb::Addresses {
        &self.tlbs[variant.privilege().code_table()]
    }

    /// Loads RCX with the entry to try for the jump to `ADDRESS`, or with zero.
    pub(super) fn load_target(&self, code: &mut Assembler, variant: Variant) {
        let earlier_tables = variant as usize * size_of::<[u64; TARGETS]>();
        let table = self.context + (offset_of!(Context, targets) + earlier_tables) as u32;
        code.rotate_right(COUNT, ADDRESS, TARGET_ROTATION);
        code.lea(sized(COUNT, 4), sum(COUNT, ADDRESS, 0));
        code.low_word(COUNT, COUNT);
        code.load(COUNT, element(table, COUNT));
    }

    /// Sets RCX to 1 exactly if `ADDRESS` maps to the code `at`.
    pub(super) fn compare_code(&self, code: &mut Assembler, at: CodeAddress, variant: Variant) {
        code.rotate_right(COUNT, ADDRESS, PAGE_SHIFT);
        code.low_word(COUNT, COUNT);
        code.load(COUNT, element(self.tlb(variant).code, COUNT));
        code.lea(COUNT, sum(COUNT, ADDRESS, 1 - at.get() as i32));
    }
}

/// Positions of the shared code. That for jumps takes the guest's target in `ADDRESS` and its
/// origin in `POINTER`.
#[derive(Default)]
pub struct Routines {
    // The thunks of the glue code.
    pub(super) leave: u32,
    pub(super) interpret: u32,
    pub(super) assist: u32,
    pub(super) wake: u32,
    /// Like `assist` for an access, but it fails at once if the range crosses a page.
    pub(super) assist_group: u32,
    /// Jumps by way of the runtime. RCX names the entry whose check has failed.
    pub(super) lookup: u32,
    /// The same, where none has. Also as a host address.
    pub(super) lookup_anew: u32,
    pub(super) lookup_anew_address: u64,
    /// Jumps by way of the table of targets.
    pub(super) indirect: [u32; Variant::ALL.len()],
    /// What a return leads to when the host's stack holds no call.
    pub underflow: [u32; Variant::ALL.len()],
}

impl Output {
    pub(super) fn write_routines(&mut self, start: u64) {
        self.routines.leave = self.thunk(glue::vmm_translator_leave);
        self.routines.interpret = self.thunk(glue::vmm_translator_interpret);
        self.routines.wake = self.thunk(glue::vmm_translator_wake);

        self.write_assist();
        self.write_lookup(start);
    }

    /// Writes `assist_group`, and `assist` after it.
    fn write_assist(&mut self) {
        // The request's low word is the length. Code runs on into the thunk.
        let crossing = self.hot.here();
        self.hot.set(COUNT, 0);
        self.hot.emit(Instruction::with1(Code::Pop_r64, ADDRESS));
        self.hot.emit(Ok(Instruction::with(Code::Retnq)));
        self.routines.assist_group = self.hot.here();
        self.hot.emit(Instruction::with1(Code::Push_r64, ADDRESS));
        self.hot.emit(Instruction::with1(Code::Push_r64, COUNT));
        self.hot.low_word(COUNT, COUNT);
        self.hot.low_bits(ADDRESS, POINTER, PAGE_SHIFT);
        self.hot.lea(COUNT, sum(COUNT, ADDRESS, PAGE_OFFSET as i32));
        self.hot.rotate_right(COUNT, COUNT, PAGE_SHIFT);
        self.hot.low_word(COUNT, COUNT);
        self.hot.emit(Instruction::with1(Code::Pop_r64, ADDRESS));
        self.hot.guard(Expect::One, crossing);
        self.hot.mov(COUNT, ADDRESS);
        self.hot.emit(Instruction::with1(Code::Pop_r64, ADDRESS));
        self.routines.assist = self.thunk(glue::vmm_translator_assist);
    }

    /// Writes the routines for jumps, in a cache at the host address `start`.
    fn write_lookup(&mut self, start: u64) {
        let give_up = self.exit_stub(Exit::Jump, CodeAddress::NONE, None);
        self.routines.lookup_anew = self.hot.here();
        self.routines.lookup_anew_address = start + u64::from(self.hot.here());
        self.hot.set(COUNT, Request::NO_ENTRY);
        self.routines.lookup = self.hot.here();
        self.hot.jump(Jump::Call, self.routines.assist);
        self.hot.guard(Expect::NotZero, give_up);
        self.hot.emit(Instruction::with1(Code::Jmp_rm64, COUNT));

        for variant in Variant::ALL {
            // The return address stays where it was, within the red zone.
            self.routines.underflow[variant as usize] = self.hot.here();
            self.hot.lea(Register::RSP, offset(Register::RSP, -8));
            self.routines.indirect[variant as usize] = self.hot.here();
            self.indirect_jump(variant);
        }
    }

    /// Writes code that goes on at `routine`, which may be too far away for a direct jump.
    fn thunk(&mut self, routine: unsafe extern "sysv64" fn()) -> u32 {
        /// `jmp [rip]`, which the address follows.
        const JUMP_THROUGH_NEXT: [u8; 6] = [0xff, 0x25, 0, 0, 0, 0];
        let start = self.hot.here();
        self.hot.bytes(&JUMP_THROUGH_NEXT);
        self.hot.bytes(&(routine as usize).to_le_bytes());
        start
    }

    pub(super) fn indirect_jump(&mut self, variant: Variant) {
        self.addresses.load_attention(&mut self.hot);
        self.hot.guard(Expect::NotZero, self.routines.lookup_anew);
        self.addresses.load_target(&mut self.hot, variant);
        self.hot.guard(Expect::NotZero, self.routines.lookup_anew);
        self.hot.emit(Instruction::with1(Code::Jmp_rm64, COUNT));
    }

    /// Writes a stub that leaves, and names the `site` that leads to it. Returns its position.
    pub(super) fn exit_stub(&mut self, exit: Exit, at: CodeAddress, site: Option<u32>) -> u32 {
        let start = self.cold.here();
        if let Some(site) = site {
            self.cold.store_32(field!(site), site);
        }
        self.cold.set(COUNT, exit.encode(at));
        self.cold.jump(Jump::Always, self.routines.leave);
        start
    }

    /// Makes the page of `ADDRESS`, which maps to `at`, the one whose code runs.
    pub(super) fn enter_page(&mut self, at: CodeAddress) {
        self.hot
            .lea(ADDRESS, offset(ADDRESS, -(at.offset() as i32)));
        self.hot.store(field!(page), ADDRESS);
    }

    /// Writes the checks of a jump to `at` from anywhere, which the code for `at` is to follow.
    /// Returns their position.
    pub(super) fn checked_entry(&mut self, at: CodeAddress, variant: Variant) -> u32 {
        let start = self.hot.here();
        let failed = self.cold.here();
        self.cold
            .set(COUNT, Request::Lookup(at.key(variant as u8)).encode());
        self.cold.jump(Jump::Always, self.routines.lookup);
        self.addresses.compare_code(&mut self.hot, at, variant);
        self.hot.guard(Expect::One, failed);
        self.enter_page(at);
        start
    }

    /// Writes a checked entry for code that is elsewhere.
    pub fn separate_checked_entry(
        &mut self,
        at: CodeAddress,
        variant: Variant,
        direct: u32,
    ) -> u32 {
        let start = self.checked_entry(at, variant);
        self.hot.jump(Jump::Always, direct);
        start
    }
}
