//! Runs a processor over blocks of instructions that are decoded once.

use rustc_hash::FxHashMap;
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::execute::Stop;
use crate::memory::code::CodeAddress;

const MAX_BLOCK: usize = 64;
/// The most blocks that are remembered, in 11 MiB.
const MAX_BLOCKS: usize = 7 << 16;
/// 16 MiB of instructions.
const DEFAULT_CAPACITY: usize = 1 << 18;

/// Instructions of one page, up to the first that may jump. It is empty if the first crosses into
/// the next page.
#[derive(Clone, Copy)]
struct Block {
    first: u32,
    count: u16,
    bytes: u16,
    /// The filling of `insns` that `first` counts in.
    filling: u32,
    runs: u32,
}

/// What [`Interpreter::run_block`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockRun {
    /// It ran at least one instruction.
    Ran,
    /// It ran nothing, since the block has run as often as the limit allows.
    AtLimit,
}

/// A bounded cache of decoded blocks, for one processor.
///
/// A page gets a new number when its code changes, so stale blocks are never found. They go when
/// the cache is full.
pub struct Interpreter {
    blocks: FxHashMap<u32, Block>,
    insns: Vec<Insn>,
    capacity: usize,
    /// How often `insns` has been emptied. Blocks outlast that, so that their counts of runs do.
    filling: u32,
    generation: u64,
}

/// The same bytes are other instructions in another mode.
#[inline]
fn key(cpu: &Cpu, at: CodeAddress) -> u32 {
    // 1, 2 or 4.
    let width = cpu.derived.code_bits >> 4;
    let real = u8::from(!cpu.has_descriptors()) << 3;
    at.key(width | real)
}

impl Default for Interpreter {
    fn default() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }
}

impl Interpreter {
    /// An interpreter that keeps about this many decoded instructions.
    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            blocks: FxHashMap::default(),
            insns: Vec::new(),
            capacity,
            filling: 0,
            generation: 0,
        }
    }

    /// Runs guest code until there is a reason to stop.
    pub fn run(&mut self, cpu: &mut Cpu) -> Stop {
        cpu.expect_interrupt();
        loop {
            if let Some(stop) = cpu.poll() {
                return stop;
            }
            let at = cpu.locate_code(cpu.state.linear_rip());
            self.run_block(cpu, at, u32::MAX);
        }
    }

    /// Runs the block at RIP, unless it has run `limit` times already. `u32::MAX` is no limit.
    ///
    /// `at` is what [`Cpu::locate_code`] says of RIP.
    #[inline]
    pub fn run_block(&mut self, cpu: &mut Cpu, at: Option<CodeAddress>, limit: u32) -> BlockRun {
        let Some(at) = at else {
            if cpu.breakpoints.contains(&cpu.state.linear_rip()) {
                cpu.stop = Some(Stop::Breakpoint);
            } else {
                cpu.step_uncached();
            }
            return BlockRun::Ran;
        };
        if self.generation != cpu.code_generation() {
            self.clear(cpu);
        }
        let key = key(cpu, at);
        let block = match self.blocks.get_mut(&key) {
            Some(block) if block.runs >= limit => return BlockRun::AtLimit,
            None if limit == 0 => return BlockRun::AtLimit,
            Some(block) => {
                block.runs = (block.runs + 1).min(u32::MAX - 1);
                let block = *block;
                if block.filling == self.filling {
                    block
                } else {
                    self.decode(cpu, at, key, block.runs)
                }
            }
            None => self.decode(cpu, at, key, 1),
        };
        let insns = &self.insns[block.first as usize..][..block.count.into()];
        let end = cpu.state.rip.wrapping_add(block.bytes.into());
        let limit = u64::from(cpu.state[SegReg::Cs].limit);
        let within_limit = cpu.is_long() || (end <= limit && cpu.state.rip < end);
        if insns.is_empty() || !within_limit {
            cpu.step_uncached();
        } else if cpu.needs_single_step() {
            cpu.step_decoded(&insns[0]);
        } else {
            cpu.run_decoded(insns);
        }
        BlockRun::Ran
    }

    /// How often the block at `at` has run in the current mode, as far as that is remembered.
    pub fn runs(&self, cpu: &Cpu, at: CodeAddress) -> u32 {
        self.blocks.get(&key(cpu, at)).map_or(0, |block| block.runs)
    }

    #[cold]
    fn clear(&mut self, cpu: &Cpu) {
        self.blocks.clear();
        self.insns.clear();
        self.filling = 0;
        self.generation = cpu.code_generation();
    }

    #[inline(never)]
    fn decode(&mut self, cpu: &mut Cpu, at: CodeAddress, key: u32, runs: u32) -> Block {
        if self.blocks.len() >= MAX_BLOCKS || self.filling == u32::MAX {
            self.clear(cpu);
        } else if self.insns.len() + MAX_BLOCK > self.capacity {
            self.insns.clear();
            self.filling += 1;
        }
        self.insns
            .reserve_exact(self.capacity.saturating_sub(self.insns.len()));
        let first = self.insns.len();
        let mut bytes = 0;
        cpu.decode_cached(at, |insn| {
            bytes += u16::from(insn.length);
            self.insns.push(*insn);
            !insn.may_jump() && self.insns.len() - first < MAX_BLOCK
        });
        let block = Block {
            first: first as u32,
            count: (self.insns.len() - first) as u16,
            bytes,
            filling: self.filling,
            runs,
        };
        self.blocks.insert(key, block);
        block
    }
}
