//! Runs a processor over blocks of instructions that are decoded once.

use rustc_hash::FxHashMap;
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::execute::Stop;
use crate::memory::code::CodeAddress;

const MAX_BLOCK: usize = 64;
/// 16 MiB of instructions.
const DEFAULT_CAPACITY: usize = 1 << 18;

/// Instructions of one page, up to the first that may jump. It is empty if the first crosses into the next page.
#[derive(Clone, Copy)]
struct Block {
    first: u32,
    count: u16,
    bytes: u16,
    runs: u32,
}

/// A bounded cache of decoded blocks, for one processor.
///
/// A page gets a new number when its code changes, so stale blocks are never found. They go when the cache is full.
pub struct Interpreter {
    blocks: FxHashMap<u32, Block>,
    insns: Vec<Insn>,
    capacity: usize,
    generation: u64,
}

impl Default for Interpreter {
    fn default() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }
}

impl Interpreter {
    /// An interpreter that keeps about this many decoded instructions.
    pub fn with_capacity(capacity: usize) -> Self {
        Self { blocks: FxHashMap::default(), insns: Vec::new(), capacity, generation: 0 }
    }

    /// Runs guest code until there is a reason to stop.
    pub fn run(&mut self, cpu: &mut Cpu) -> Stop {
        cpu.expect_interrupt();
        loop {
            if let Some(stop) = cpu.poll() {
                return stop;
            }
            let at = cpu.locate_code(cpu.state.linear_rip());
            self.run_block(cpu, at);
        }
    }

    /// Runs at least one instruction. `at` is what [`Cpu::locate_code`] says of RIP.
    ///
    /// Returns how often the block there has run.
    #[inline]
    pub fn run_block(&mut self, cpu: &mut Cpu, at: Option<CodeAddress>) -> u32 {
        let Some(at) = at else {
            if cpu.breakpoints.contains(&cpu.state.linear_rip()) {
                cpu.stop = Some(Stop::Breakpoint);
            } else {
                cpu.step_uncached();
            }
            return 0;
        };
        if self.generation != cpu.code_generation() {
            self.clear(cpu);
        }
        let key = at.key(cpu.derived.code_bits >> 4 | u8::from(!cpu.has_descriptors()) << 3);
        let block = match self.blocks.get_mut(&key) {
            Some(block) => {
                block.runs = block.runs.saturating_add(1);
                *block
            }
            None => self.decode(cpu, at, key),
        };
        let insns = &self.insns[block.first as usize..][..block.count.into()];
        let end = cpu.state.rip.wrapping_add(block.bytes.into());
        match insns.first() {
            Some(first) if cpu.is_long() || end <= cpu.state[SegReg::Cs].limit.into() && cpu.state.rip < end => {
                if cpu.needs_single_step() {
                    cpu.step_decoded(first);
                } else {
                    cpu.run_decoded(insns);
                }
            }
            _ => cpu.step_uncached(),
        }
        block.runs
    }

    #[cold]
    fn clear(&mut self, cpu: &Cpu) {
        self.blocks.clear();
        self.insns.clear();
        self.generation = cpu.code_generation();
    }

    #[inline(never)]
    fn decode(&mut self, cpu: &mut Cpu, at: CodeAddress, key: u32) -> Block {
        if self.insns.len() + MAX_BLOCK > self.capacity || self.blocks.len() >= self.capacity {
            self.clear(cpu);
        }
        self.insns.reserve_exact(self.capacity.saturating_sub(self.insns.len()));
        let (first, mut bytes) = (self.insns.len(), 0);
        cpu.decode_cached(at, |insn| {
            bytes += u16::from(insn.length);
            self.insns.push(*insn);
            !insn.may_jump() && self.insns.len() - first < MAX_BLOCK
        });
        let block = Block { first: first as u32, count: (self.insns.len() - first) as u16, bytes, runs: 1 };
        self.blocks.insert(key, block);
        block
    }
}
