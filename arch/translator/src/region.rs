//! Finds what to compile: the code of one page that direct jumps reach from a hot block, as far as
//! it has run.

use iced_x86::OpKind;
use rustc_hash::FxHashMap;
use vmm_emulator::internals::{CodeAddress, Insn};
use vmm_emulator::{Cpu, Interpreter};
use vmm_x86::paging::PAGE_SIZE;
use vmm_x86::registers::gpr::RSP;

use crate::cache::Entry;
use crate::context::Variant;
use crate::groups::Membership;
use crate::plan::{Base, Kind, OPERAND, Plan, Planner};

pub const PAGE: u32 = PAGE_SIZE as u32;
/// The most instructions in a region.
pub const MAX_STEPS: usize = 1024;
/// The most instructions on a way around a group.
const MAX_DETOUR: usize = 48;

/// One instruction of a region.
#[derive(Clone, Copy)]
pub struct Step {
    pub insn: Insn,
    pub offset: u32,
    pub plan: Plan,
    /// Something other than the step before it may lead here.
    pub label: bool,
    /// A backward jump of the region leads here.
    pub loop_head: bool,
    /// The start of the next page, if the instruction ends there.
    pub rest: Option<CodeAddress>,
    /// The groups of the plan's accesses.
    pub groups: [Option<Membership>; 2],
    /// For a call or a return: it is half of a retpoline, which is a jump in disguise.
    pub disguised: bool,
}

impl Step {
    /// The offset of the next instruction, which may lie beyond the page.
    pub fn end(&self) -> u32 {
        self.offset + u32::from(self.insn.length)
    }

    /// The target of a direct jump or call, counted from the start of the page.
    pub fn target(&self) -> Option<i32> {
        let direct = matches!(
            self.insn.raw.op0_kind(),
            OpKind::NearBranch32 | OpKind::NearBranch64
        ) && self.plan.kind != Kind::Interpret;
        direct.then(|| self.end() as i32 + self.insn.immediate)
    }

    /// The same, if it lies in the page.
    pub fn local_target(&self) -> Option<u32> {
        self.target()
            .and_then(|target| u32::try_from(target).ok())
            .filter(|&target| target < PAGE)
    }

    /// Whether host code can go on with the next instruction.
    pub fn falls_through(&self) -> bool {
        !matches!(self.plan.kind, Kind::Jump | Kind::Return) && !self.disguised
    }

    /// Whether this is `mov [rsp], register`.
    fn replaces_return_address(&self) -> bool {
        self.insn.raw.code() == iced_x86::Code::Mov_rm64_r64
            && self.plan.accesses[OPERAND].is_some_and(|to| {
                to.base == Base::Register(RSP as u8) && to.displacement == 0 && to.index.is_none()
            })
    }
}

/// How much code is compiled at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Region,
    /// A way around a group or a stale page. It ends at the first jump, has no groups, and is found
    /// only by the jump that is linked to it.
    Detour,
}

/// What is known of the guest's code.
pub struct Known<'a> {
    /// By `CodeAddress::key` of the variant.
    pub compiled: &'a FxHashMap<u32, Entry>,
    pub interpreter: &'a Interpreter,
    /// A block that has run this often is compiled along with a hot neighbour.
    pub warm: u32,
}

impl Known<'_> {
    fn is_compiled(&self, at: CodeAddress, variant: Variant) -> bool {
        self.compiled.contains_key(&at.key(variant as u8))
    }

    fn is_worth_compiling(&self, cpu: &Cpu, at: CodeAddress, variant: Variant) -> bool {
        !self.is_compiled(at, variant) && self.interpreter.runs(cpu, at) >= self.warm
    }
}

pub struct Explorer {
    planner: Planner,
    variant: Variant,
    insns: Vec<Insn>,
    pending: Vec<u32>,
    /// The steps in the order of their code: from the first instruction to the end of the page,
    /// then the rest.
    pub steps: Vec<Step>,
}

/// A set of offsets in a page.
struct Offsets([u64; PAGE as usize / 64]);

impl Offsets {
    fn insert(&mut self, offset: u32) {
        if let Some(word) = self.0.get_mut(offset as usize / 64) {
            *word |= 1 << (offset % 64);
        }
    }

    fn contains(&self, offset: u32) -> bool {
        self.0
            .get(offset as usize / 64)
            .is_some_and(|word| word >> (offset % 64) & 1 != 0)
    }
}

impl Explorer {
    pub fn new() -> Self {
        Self {
            planner: Planner::new(),
            variant: Variant::User,
            insns: Vec::new(),
            pending: Vec::new(),
            steps: Vec::new(),
        }
    }

    /// Finds the region of the code at RIP, which is `root`.
    pub fn explore(
        &mut self,
        cpu: &mut Cpu,
        root: CodeAddress,
        variant: Variant,
        extent: Extent,
        known: &Known,
    ) {
        let mut seen = Offsets([0; _]);
        let limit = match extent {
            Extent::Region => MAX_STEPS,
            Extent::Detour => MAX_DETOUR,
        };
        self.variant = variant;
        self.steps.clear();
        self.pending = vec![root.offset()];
        while let Some(start) = self.pending.pop() {
            if seen.contains(start) || self.steps.len() >= limit {
                continue;
            }
            let first = self.steps.len();
            self.decode_block(cpu, root.with_offset(start), limit - first, &mut seen);
            // The block may run into code that has been compiled.
            let is_compiled =
                |step: &Step| known.is_compiled(root.with_offset(step.offset), variant);
            if let Some(kept) = self.steps[first..].iter().skip(1).position(is_compiled) {
                self.steps.truncate(first + kept + 1);
                continue;
            }
            if extent == Extent::Detour {
                continue;
            }
            let Some(&last) = self.steps[first..].last() else {
                continue;
            };
            let disguised =
                last.plan.kind == Kind::Call && self.leads_to_retpoline(cpu, root, &last);
            let is_true_call = last.plan.kind == Kind::Call && !disguised;
            let target = last.local_target().filter(|_| !is_true_call);
            let goes_on = is_true_call || last.plan.kind == Kind::Branch;
            let next = (goes_on && last.end() < PAGE).then_some(last.end());
            for offset in [target, next].into_iter().flatten() {
                if known.is_worth_compiling(cpu, root.with_offset(offset), variant) {
                    self.pending.push(offset);
                }
            }
            if let Some(last) = self.steps.last_mut() {
                last.disguised = disguised;
            }
        }
        self.steps
            .sort_unstable_by_key(|step| step.offset.wrapping_sub(root.offset()));
        self.mark_labels();
    }

    fn step(&mut self, cpu: &Cpu, insn: Insn, offset: u32, rest: Option<CodeAddress>) -> Step {
        let plan = self.planner.plan(&insn, offset, self.variant, cpu.cpuid());
        Step {
            insn,
            offset,
            plan,
            label: false,
            loop_head: false,
            rest,
            groups: [None; 2],
            disguised: false,
        }
    }

    /// Adds up to `room` instructions, until one may jump or has been seen.
    fn decode_block(&mut self, cpu: &mut Cpu, at: CodeAddress, room: usize, seen: &mut Offsets) {
        let mut insns = std::mem::take(&mut self.insns);
        let mut end = at.offset();
        let mut wants_more = true;
        insns.clear();
        cpu.decode_cached(at, |insn| {
            seen.insert(end);
            end += u32::from(insn.length);
            insns.push(*insn);
            wants_more = !insn.may_jump() && insns.len() < room && !seen.contains(end);
            wants_more
        });
        let mut offset = at.offset();
        for &insn in &insns {
            let step = self.step(cpu, insn, offset, None);
            offset = step.end();
            self.steps.push(step);
        }
        self.insns = insns;
        // Only the TLB is asked for the next page: the guest may never fetch from it.
        let next_page = (cpu.state().rip | u64::from(PAGE - 1)).wrapping_add(1);
        if wants_more
            && end < PAGE
            && let Some(rest) = cpu.cached_code(next_page)
            && let Some(insn) = cpu.decode_across(at.with_offset(end), rest)
        {
            seen.insert(end);
            let step = self.step(cpu, insn, end, Some(rest));
            self.steps.push(step);
        }
    }

    fn leads_to_retpoline(&mut self, cpu: &mut Cpu, page: CodeAddress, call: &Step) -> bool {
        /// A retpoline's call skips only a small trap.
        const REACH: i32 = 16;
        let Some(target) = call.local_target() else {
            return false;
        };
        if !(0..=REACH).contains(&call.insn.immediate) {
            return false;
        }
        let mut first = None;
        cpu.decode_cached(page.with_offset(target), |insn| {
            first = Some(*insn);
            false
        });
        let Some(insn) = first else {
            return false;
        };
        self.step(cpu, insn, target, None).replaces_return_address()
    }

    fn mark_labels(&mut self) {
        let mut labels = Offsets([0; _]);
        let mut loop_heads = Offsets([0; _]);
        for index in 0..self.steps.len() {
            let adjacent = self
                .steps
                .get(index + 1)
                .is_some_and(|next| next.offset == self.steps[index].end());
            let after_swap = index > 0 && self.steps[index - 1].replaces_return_address();
            let step = &mut self.steps[index];
            step.disguised |= step.plan.kind == Kind::Return && after_swap;
            // No interrupt may come between STI and the next instruction, as one might on the way
            // to other code.
            if step.plan.kind == Kind::Sti && !adjacent {
                step.plan = Plan::INTERPRET;
            }
            // Host code is entered again after a call or an interpreted instruction.
            let is_reentered = matches!(step.plan.kind, Kind::Call | Kind::Interpret);
            if step.falls_through() && (!adjacent || is_reentered) {
                labels.insert(step.end());
            }
            if let Some(target) = step.local_target() {
                labels.insert(target);
                if target <= step.offset && step.plan.kind != Kind::Call {
                    loop_heads.insert(target);
                }
            }
        }
        let mut expected = None;
        for step in &mut self.steps {
            step.label = labels.contains(step.offset) || expected != Some(step.offset);
            step.loop_head = loop_heads.contains(step.offset);
            expected = step.falls_through().then(|| step.end());
        }
    }
}
