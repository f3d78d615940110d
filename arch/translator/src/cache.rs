//! The host code of one processor, the ways into it, and the links within it.
//!
//! Code is never removed but all at once. A page whose guest code changes gets a new number, so
//! nothing finds its old host code, and every way into it from another page fails its check.

use std::fs::File;
use std::io::{self, Write};
use std::time::Instant;

use rustc_hash::FxHashMap;
use vmm_emulator::internals::{CodeAddress, Insn};
use vmm_emulator::{Cpu, Interpreter};
use vmm_x86::paging::PAGE_SIZE;

use crate::arena::Arena;
use crate::assembler::{DISTANCE, Unencodable, distance};
use crate::context::Variant;
use crate::emit::{Addresses, Output, Routines};
use crate::groups::{self, Group};
use crate::region::{Explorer, Extent, Known, MAX_STEPS};
use crate::{Options, Statistics};

/// No instruction takes more in either section.
const MAX_STEP_BYTES: usize = 400;
const REGION_BYTES: usize = MAX_STEPS * MAX_STEP_BYTES;
/// A smaller cache might not hold one region.
const MIN_SIZE: usize = 4 * REGION_BYTES;
/// Jumps reach 2 GiB.
const MAX_SIZE: usize = 1 << 30;
/// How many bytes of the cache allow for one record of an interpreted instruction.
const BYTES_PER_RECORD: usize = 1024;

/// The ways into the host code for one guest instruction, as offsets in the cache.
#[derive(Clone, Copy)]
pub struct Entry {
    /// For those who know that they are in the right page.
    pub direct: u32,
    /// This first checks that the jump's target is this instruction, so any jump may try it.
    pub checked: Option<u32>,
}

/// A jump from another page that leads to a checked entry, and the stub that it led to before.
struct FarLink {
    site: u32,
    stub: u32,
}

pub struct Cache {
    arena: Arena,
    /// Where the section for unlikely paths starts, and where it ends.
    cold: std::ops::Range<u32>,
    output: Output,
    explorer: Explorer,
    groups: Vec<Group>,
    /// By `CodeAddress::key` of the variant.
    entries: FxHashMap<u32, Entry>,
    far_links: FxHashMap<u32, Vec<FarLink>>,
    /// That of the page numbers in the code.
    generation: u64,
    /// A block that has run this often is compiled along with a hot neighbour.
    warm: u32,
    perf_map: Option<File>,
    pub statistics: Statistics,
}

impl Cache {
    pub fn new(options: &Options, addresses: Addresses, cpu: &Cpu) -> io::Result<Self> {
        let size = options
            .cache_size
            .clamp(MIN_SIZE, MAX_SIZE)
            .next_multiple_of(PAGE_SIZE as usize);
        let arena = Arena::new(size)?;
        let cold = size as u32 / 2..size as u32;
        let perf_map = if options.perf_map {
            let path = format!("/tmp/perf-{}.map", std::process::id());
            Some(File::options().create(true).append(true).open(path)?)
        } else {
            None
        };
        let mut cache = Self {
            output: Output::new(addresses, arena.start(), cold.start, options.quick_loop),
            arena,
            cold,
            explorer: Explorer::new(),
            groups: Vec::new(),
            entries: FxHashMap::default(),
            far_links: FxHashMap::default(),
            generation: cpu.code_generation(),
            warm: options.threshold.div_ceil(32),
            perf_map,
            statistics: Statistics::default(),
        };
        // The routines are the same for every guest, and all can be encoded.
        _ = cache.commit(|| "vmm_translator_routines".into());
        Ok(cache)
    }

    /// The host address of an offset.
    #[inline]
    pub fn address(&self, offset: u32) -> u64 {
        self.arena.start() + u64::from(offset)
    }

    #[inline]
    pub fn routines(&self) -> &Routines {
        &self.output.routines
    }

    /// An instruction that the code calls the interpreter for, and its offset in its page.
    #[inline]
    pub fn interpreted(&self, number: usize) -> (u32, &Insn) {
        (
            self.output.interpreted_offsets[number],
            &self.output.interpreted[number],
        )
    }

    /// Whether the page numbers in the code still mean what they did.
    #[inline]
    pub fn is_current(&self, cpu: &Cpu) -> bool {
        self.generation == cpu.code_generation()
    }

    /// Whether another region fits.
    pub fn has_room(&self) -> bool {
        let room = |here: u32, end: u32| (end - here) as usize >= REGION_BYTES;
        room(self.output.hot.here(), self.cold.start)
            && room(self.output.cold.here(), self.cold.end)
            && self.output.interpreted.len() < self.cold.end as usize / BYTES_PER_RECORD
    }

    /// Drops all code. None of it is running, and the caller drops the addresses that it has kept.
    pub fn clear(&mut self, cpu: &Cpu) {
        self.entries.clear();
        self.far_links.clear();
        self.output.restart();
        self.generation = cpu.code_generation();
        self.statistics.flushes += 1;
    }

    #[inline]
    pub fn entry(&self, at: CodeAddress, variant: Variant) -> Option<u32> {
        self.entries
            .get(&at.key(variant as u8))
            .map(|entry| entry.direct)
    }

    /// The host address of the checked entry of compiled code. It is written now if there is none
    /// yet.
    #[inline]
    pub fn checked_entry(&mut self, at: CodeAddress, variant: Variant) -> Option<u64> {
        let entry = *self.entries.get(&at.key(variant as u8))?;
        let checked = match entry.checked {
            Some(checked) => checked,
            None => self.add_checked_entry(at, variant, entry.direct)?,
        };
        Some(self.address(checked))
    }

    #[cold]
    fn add_checked_entry(&mut self, at: CodeAddress, variant: Variant, direct: u32) -> Option<u32> {
        if !self.has_room() {
            return None;
        }
        let checked = self.output.separate_checked_entry(at, variant, direct);
        self.commit(|| "guest entry".into()).ok()?;
        let entry = Entry {
            direct,
            checked: Some(checked),
        };
        self.entries.insert(at.key(variant as u8), entry);
        Some(checked)
    }

    /// Compiles the code at RIP, which is `at`, and returns its direct entry. There must be room.
    pub fn compile(
        &mut self,
        cpu: &mut Cpu,
        interpreter: &Interpreter,
        at: CodeAddress,
        variant: Variant,
        extent: Extent,
    ) -> Option<u32> {
        let started = Instant::now();
        let known = Known {
            compiled: &self.entries,
            interpreter,
            warm: self.warm,
        };
        self.explorer.explore(cpu, at, variant, extent, &known);
        let steps = &mut self.explorer.steps;
        if steps.first()?.offset != at.offset() {
            return None;
        }
        if extent == Extent::Region {
            groups::assign(steps, &mut self.groups);
        }
        let found = self
            .output
            .region(steps, &self.groups, &self.entries, at, variant);
        self.statistics.instructions += steps.len() as u64;
        let rip = cpu.state().rip;
        self.commit(|| format!("guest {rip:#x}")).ok()?;
        for (site, target) in std::mem::take(&mut self.output.forward_jumps) {
            self.link(site, target);
        }
        let first = found.first().map(|(_, entry)| entry.direct);
        if extent == Extent::Region {
            for (offset, entry) in found {
                let key = at.with_offset(offset).key(variant as u8);
                self.entries.insert(key, entry);
            }
        }
        self.statistics.translation_time += started.elapsed();
        first
    }

    /// Writes the pending code to the arena, unless some of it could not be encoded.
    fn commit(&mut self, name: impl Fn() -> String) -> Result<(), Unencodable> {
        let arena = &mut self.arena;
        let perf_map = &mut self.perf_map;
        let written = &mut self.statistics.code_bytes;
        let mut write = |offset: u32, code: &[u8], suffix: &str| {
            arena.write(offset, code);
            *written += code.len() as u64;
            if let Some(file) = perf_map {
                let line = format!(
                    "{:x} {:x} {}{suffix}\n",
                    arena.start() + u64::from(offset),
                    code.len(),
                    name()
                );
                // A profile with a name missing is no reason to stop a guest.
                let _ = file.write_all(line.as_bytes());
            }
        };
        let Output { hot, cold, .. } = &mut self.output;
        let hot = hot.finish(|offset, code| write(offset, code, ""));
        let cold = cold.finish(|offset, code| write(offset, code, " (cold)"));
        hot.and(cold)
    }

    /// Makes the jump that ends at `site` lead to `target`.
    pub fn link(&mut self, site: u32, target: u32) {
        self.arena.write(site - DISTANCE, &distance(site, target));
    }

    /// Makes a jump from another page, which has led to `stub`, lead to compiled code. Does nothing
    /// if there is none.
    pub fn link_far(&mut self, site: u32, at: CodeAddress, variant: Variant) {
        if let Some(entry) = self.checked_entry(at, variant) {
            let stub = site.wrapping_add(self.arena.read(site - DISTANCE));
            self.link(site, (entry - self.arena.start()) as u32);
            self.far_links
                .entry(at.key(variant as u8))
                .or_default()
                .push(FarLink { site, stub });
        }
    }

    /// Undoes the links to the entry with this key, unless it is that of `at`. They led to a page
    /// that is gone.
    #[inline]
    pub fn unlink_unless(&mut self, key: u32, at: CodeAddress, variant: Variant) {
        if key != at.key(variant as u8) {
            for FarLink { site, stub } in self.far_links.remove(&key).unwrap_or_default() {
                self.link(site, stub);
            }
        }
    }
}
