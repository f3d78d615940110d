//! Writes the host code of a region.
//!
//! The likely path goes to the hot section, and what it jumps to when a guard fails to the cold
//! one. An instruction changes nothing before its last guard has passed.

/// The place of a field of the context.
macro_rules! field {
    ($($name:ident).+ $([$index:expr])?) => {
        crate::assembler::offset(
            crate::registers::CONTEXT,
            std::mem::offset_of!(crate::context::Context, $($name).+) as i32
                $(+ 8 * ($index) as i32)?,
        )
    };
}

mod flow;
mod memory;
mod native;
mod routines;
mod stack;
mod system;

use iced_x86::Register;
pub use routines::{Addresses, Routines};
use rustc_hash::FxHashMap;
use vmm_emulator::internals::{CodeAddress, Insn};

use crate::assembler::{Assembler, Expect, Jump};
use crate::cache::Entry;
use crate::context::Variant;
use crate::groups::Group;
use crate::plan::Kind;
use crate::region::Step;
use crate::registers::{COUNT, home, sized};
use crate::runtime::Exit;

/// The place of a guest register that has no host register.
fn spilled(number: u8) -> iced_x86::MemoryOperand {
    field!(spilled[number - 8])
}

/// The code that is being written, and what all code shares.
pub struct Output {
    pub hot: Assembler,
    pub cold: Assembler,
    addresses: Addresses,
    pub routines: Routines,
    /// Where both sections go on after the routines.
    after_routines: [u32; 2],
    /// The instructions that code calls the interpreter for, and their offsets.
    pub interpreted: Vec<Insn>,
    pub interpreted_offsets: Vec<u32>,
    /// The sites of the last region that must be linked once it has been written, with their
    /// targets.
    pub forward_jumps: Vec<(u32, u32)>,
}

impl Output {
    /// Writes the routines, for a cache at the host address `start` whose cold section is at the
    /// offset `cold`.
    pub fn new(addresses: Addresses, start: u64, cold: u32, quick_loop: bool) -> Self {
        let mut output = Self {
            hot: Assembler::new(0, quick_loop),
            cold: Assembler::new(cold, quick_loop),
            addresses,
            routines: Routines::default(),
            after_routines: [0; 2],
            interpreted: Vec::new(),
            interpreted_offsets: Vec::new(),
            forward_jumps: Vec::new(),
        };
        output.write_routines(start);
        output.after_routines = [output.hot.here(), output.cold.here()];
        output
    }

    /// Forgets all code but the routines.
    pub fn restart(&mut self) {
        self.hot.move_to(self.after_routines[0]);
        self.cold.move_to(self.after_routines[1]);
        self.interpreted.clear();
        self.interpreted_offsets.clear();
    }

    /// Writes a region that starts at `root`. Returns the entry of each label by its offset, the
    /// root's first.
    pub fn region(
        &mut self,
        steps: &[Step],
        groups: &[Group],
        compiled: &FxHashMap<u32, Entry>,
        root: CodeAddress,
        variant: Variant,
    ) -> Vec<(u32, Entry)> {
        let mut checked = Some(self.checked_entry(root, variant));
        let labels = steps
            .iter()
            .filter(|step| step.label)
            .map(|step| (step.offset, None))
            .collect();
        let mut emitter = Emitter {
            out: self,
            step: &steps[0],
            page: root,
            variant,
            groups,
            compiled,
            labels,
            jumps: Vec::new(),
            live_units: 0,
            pointer_holds: None,
            bail: None,
        };
        let mut entries = Vec::new();
        for (index, step) in steps.iter().enumerate() {
            emitter.step = step;
            emitter.bail = None;
            if step.label {
                let direct = emitter.label();
                // Only the root has a checked entry from the start.
                let checked = checked.take();
                entries.push((step.offset, Entry { direct, checked }));
            }
            emitter.instruction();
            let next = steps.get(index + 1);
            let adjacent = next.is_some_and(|next| next.offset == step.end());
            if step.falls_through() && !adjacent {
                emitter.go_on();
            }
        }
        let Emitter { labels, jumps, .. } = emitter;
        let position = |offset| labels[&offset].expect("every label has been written");
        self.forward_jumps = jumps
            .into_iter()
            .map(|(site, offset)| (site, position(offset)))
            .collect();
        entries
    }
}

/// The state of one region's writing.
struct Emitter<'a> {
    out: &'a mut Output,
    step: &'a Step,
    /// Any byte of the page.
    page: CodeAddress,
    variant: Variant,
    groups: &'a [Group],
    compiled: &'a FxHashMap<u32, Entry>,
    /// The labels by their offsets, with their positions once they are known.
    labels: FxHashMap<u32, Option<u32>>,
    /// The sites that lead to labels yet to be written.
    jumps: Vec<(u32, u32)>,
    /// One bit for each `Unit` that is known to hold the guest's state.
    live_units: u8,
    /// The group whose host address is in `POINTER`.
    pointer_holds: Option<usize>,
    /// The stub that leaves the current instruction to the interpreter.
    bail: Option<u32>,
}

impl Emitter<'_> {
    fn label(&mut self) -> u32 {
        let position = self.out.hot.here();
        self.labels.insert(self.step.offset, Some(position));
        self.live_units = 0;
        self.pointer_holds = None;
        if self.step.loop_head {
            self.poll();
        }
        position
    }

    fn instruction(&mut self) {
        let step = self.step;
        if let Some(rest) = step.rest {
            self.check_next_page(rest);
        }
        if let Some(unit) = step.plan.unit {
            self.wake(unit);
        }
        match step.plan.kind {
            Kind::Nop => {}
            Kind::Interpret => self.interpret(),
            Kind::Native | Kind::NativeWithRcx => self.native(),
            Kind::X87 => self.x87(),
            Kind::Lea => self.lea(),
            Kind::Divide => self.divide(),
            Kind::BitString => self.bit_string(),
            Kind::Push => self.push(),
            Kind::Pop => self.pop(),
            Kind::Leave => self.leave(),
            Kind::Pushf => self.pushf(),
            Kind::Jump => self.jump(),
            Kind::Branch => self.branch(),
            Kind::Call => self.call(),
            Kind::Return => self.ret(),
            Kind::Cli | Kind::Sti | Kind::Clac | Kind::Stac => self.change_flag(),
            Kind::Swapgs => self.swapgs(),
        }
    }

    /// The part of a register that holds an address or a stack slot.
    fn narrowed(&self, register: Register) -> Register {
        sized(register, self.variant.width())
    }

    /// The current instruction.
    fn here(&self) -> CodeAddress {
        self.page.with_offset(self.step.offset)
    }

    /// The stub that leaves the current instruction to the interpreter.
    fn bail(&mut self) -> u32 {
        if let Some(stub) = self.bail {
            return stub;
        }
        let stub = self.out.exit_stub(Exit::Interpret, self.here(), None);
        self.bail = Some(stub);
        stub
    }

    /// Leaves the current instruction to the interpreter unless RCX is as expected.
    fn require(&mut self, expect: Expect) {
        let bail = self.bail();
        self.out.hot.guard(expect, bail);
    }

    /// Leaves if the processor's attention is wanted. Each backward jump, call and indirect jump
    /// polls.
    fn poll(&mut self) {
        self.out.addresses.load_attention(&mut self.out.hot);
        self.require(Expect::NotZero);
    }

    fn interpret(&mut self) {
        self.out.hot.set(COUNT, self.out.interpreted.len() as u32);
        self.out.hot.jump(Jump::Call, self.out.routines.interpret);
        self.out.interpreted.push(self.step.insn);
        self.out.interpreted_offsets.push(self.step.offset);
    }

    /// The host register that holds a guest register, which is loaded into `scratch` if it has
    /// none.
    fn read(&mut self, number: u8, scratch: Register) -> Register {
        if let Some(host) = home(number) {
            return host;
        }
        self.out.hot.load(scratch, spilled(number));
        scratch
    }

    /// Sets a guest register to what `compute` puts into the host register that it is given: its
    /// own, or RCX.
    fn write(&mut self, number: u8, compute: impl FnOnce(&mut Assembler, Register)) {
        match home(number) {
            Some(host) => compute(&mut self.out.hot, host),
            None => {
                compute(&mut self.out.hot, COUNT);
                self.out.hot.store(spilled(number), COUNT);
            }
        }
    }
}
