//! The loop that runs host code where there is some, interprets the rest, and compiles what gets
//! hot.
#![allow(unsafe_code, reason = "enters host code")]

use rustc_hash::FxHashMap;
use vmm_emulator::internals::{CodeAddress, LowMapping};
use vmm_emulator::{BlockRun, Cpu, Interpreter, Stop};
use vmm_x86::cpuid::{Cpuid, Feature};
use vmm_x86::paging::{PAGE_OFFSET, is_canonical};
use vmm_x86::registers::gpr::RSP;

use crate::cache::Cache;
use crate::context::{Context, Variant};
use crate::emit::Addresses;
use crate::region::Extent;
use crate::runtime::{Exit, Origin};
use crate::{Error, Options, Statistics, glue};

/// How often a group may fail before it gets a detour.
const GROUP_FAILURES: u32 = 8;
/// How many decoded instructions the interpreter keeps, of code that is not hot yet.
const INTERPRETER_CAPACITY: usize = 1 << 17;
/// What host code needs of the host's processor.
const HOST_FEATURES: [Feature; 3] = [Feature::Avx, Feature::Bmi2, Feature::LahfLm];

/// Runs one processor, always the same, as an [`Interpreter`] would but faster.
///
/// The thread that runs it needs 80 KiB of stack more than the interpreter does.
pub struct Translator {
    context: LowMapping<Context>,
    cache: Cache,
    interpreter: Interpreter,
    addresses: Addresses,
    threshold: u32,
    /// By the site that leaves.
    group_failures: FxHashMap<u32, u32>,
}

impl Translator {
    /// A translator for `cpu`.
    pub fn new(cpu: &Cpu, options: &Options) -> Result<Self, Error> {
        let host = Cpuid::host();
        if !HOST_FEATURES.into_iter().all(|feature| host.has(feature)) {
            return Err(Error::Processor);
        }
        // SAFETY: a context holds only integers, raw pointers and a variant, of which zero is the
        // first.
        let mut context = unsafe { LowMapping::<Context>::zeroed() }.map_err(Error::Context)?;
        context.initialize();
        let context_address = context.low_address().ok_or(Error::NoLowAddresses)?;
        let addresses = Addresses::new(context_address, cpu).ok_or(Error::NoLowAddresses)?;
        let cache = Cache::new(options, addresses, cpu).map_err(Error::Cache)?;
        Ok(Self {
            context,
            cache,
            interpreter: Interpreter::with_capacity(INTERPRETER_CAPACITY),
            addresses,
            threshold: options.threshold,
            group_failures: FxHashMap::default(),
        })
    }

    /// The counters.
    pub fn statistics(&self) -> &Statistics {
        &self.cache.statistics
    }

    /// Runs guest code until there is a reason to stop.
    ///
    /// # Panics
    /// If `cpu` is not the one that was given to [`new`](Self::new).
    pub fn run(&mut self, cpu: &mut Cpu) -> Stop {
        assert!(
            self.addresses.belong_to(cpu),
            "host code is tied to one processor's TLB"
        );
        cpu.expect_interrupt();
        loop {
            if let Some(stop) = cpu.poll() {
                return stop;
            }
            if let Some(variant) = Variant::of(cpu.state())
                && cpu.can_run_translated()
                && let Some(at) = self.locate(cpu)
            {
                self.context.variant = variant;
                self.advance(cpu, at, variant);
            } else {
                self.interpret(cpu);
            }
        }
    }

    /// Runs the code at RIP, which is `at`: as host code if it has some or is hot enough to get
    /// some.
    #[inline(always)]
    fn advance(&mut self, cpu: &mut Cpu, at: CodeAddress, variant: Variant) {
        if let Some(entry) = self.cache.entry(at, variant) {
            return self.enter(cpu, entry);
        }
        match self.interpreter.run_block(cpu, Some(at), self.threshold) {
            BlockRun::Ran => self.cache.statistics.cold_blocks += 1,
            BlockRun::AtLimit => match self.compile(cpu, at) {
                Some(entry) => self.enter(cpu, entry),
                None => self.interpret(cpu),
            },
        }
    }

    /// Where the code at RIP lies. Drops all host code if page numbers have started again.
    #[inline]
    fn locate(&mut self, cpu: &mut Cpu) -> Option<CodeAddress> {
        let at = cpu.locate_code(cpu.state().linear_rip());
        if !self.cache.is_current(cpu) {
            self.clear(cpu);
        }
        at
    }

    #[cold]
    fn clear(&mut self, cpu: &Cpu) {
        self.cache.clear(cpu);
        self.group_failures.clear();
        for slot in self.context.targets.as_flattened_mut() {
            // A write to a page that was never touched would make it resident.
            if *slot != 0 {
                *slot = 0;
            }
        }
    }

    /// Interprets at least one instruction, and takes no event before it.
    fn interpret(&mut self, cpu: &mut Cpu) {
        let at = self.locate(cpu);
        self.interpreter.run_block(cpu, at, u32::MAX);
    }

    #[inline(never)]
    fn compile(&mut self, cpu: &mut Cpu, at: CodeAddress) -> Option<u32> {
        if !self.cache.has_room() {
            self.clear(cpu);
        }
        let variant = self.context.variant;
        self.cache
            .compile(cpu, &self.interpreter, at, variant, Extent::Region)
    }

    #[inline]
    fn enter(&mut self, cpu: &mut Cpu, entry: u32) {
        self.cache.statistics.entries += 1;
        let variant = self.context.variant;
        let code = self.cache.address(entry);
        let underflow = self.cache.routines().underflow[variant as usize];
        let bottom = self.cache.address(underflow);
        self.context.load(cpu);
        self.context.page = cpu.state().rip & !PAGE_OFFSET;
        self.context.cache = &raw mut self.cache;
        self.context.cpu = cpu;
        // SAFETY: the pointer was just made from an exclusive reference.
        self.context.state = unsafe { (*self.context.cpu).registers_mut() };
        // SAFETY: `entry` is host code that was compiled for this context, for this processor's
        // TLB, and for the page and the variant that the processor is in. That code reaches only
        // the context, the TLB, the state, and guest memory that the TLB or the runtime vouches
        // for. Nothing else uses any of them until it leaves.
        unsafe { glue::vmm_translator_enter(self.context.as_ptr().cast(), code, bottom) };

        let (exit, named) = Exit::decode(self.context.count);
        if exit != Exit::Done {
            self.context.store(cpu);
            self.follow(cpu, exit, named, variant);
        }
    }

    /// Completes the state after an exit, and does what the exit asks for.
    fn follow(&mut self, cpu: &mut Cpu, exit: Exit, named: CodeAddress, variant: Variant) {
        let page = self.context.page;
        let site = self.context.site;
        let target = self.context.address;
        let far = matches!(exit, Exit::Jump | Exit::LinkFar);
        let state = cpu.registers_mut();
        state.rip = if far {
            target
        } else {
            page + u64::from(named.offset())
        };
        if !is_canonical(state.rip) {
            let origin = Origin::decode(self.context.pointer);
            state.rip = page + u64::from(origin.offset);
            state.gpr[RSP] = state.gpr[RSP].wrapping_add_signed(origin.stack.into());
            return self.interpret(cpu);
        }
        // A site means nothing once the cache has been cleared.
        let flushes = self.cache.statistics.flushes;
        let located = self.locate(cpu);
        let at = located.filter(|_| self.cache.statistics.flushes == flushes);
        match (exit, at) {
            (Exit::Link, Some(at)) if at == named => {
                if let Some(entry) = self.cache.entry(at, variant) {
                    self.cache.link(site, entry);
                }
            }
            (Exit::LinkFar, Some(at)) => self.cache.link_far(site, at, variant),
            (Exit::Ungroup, Some(at)) if at == named => {
                let failures = self.group_failures.entry(site).or_default();
                *failures += 1;
                if *failures > GROUP_FAILURES.min(self.threshold) {
                    self.redirect(cpu, site, at);
                }
            }
            (Exit::Straddle, Some(at)) if at.get() == self.context.pointer as u32 => {
                let rest = cpu.locate_code(page.wrapping_add(PAGE_OFFSET + 1));
                if rest.is_some() && self.cache.is_current(cpu) && !cpu.is_live(named) {
                    self.redirect(cpu, site, at);
                }
            }
            _ => {}
        }
        if matches!(exit, Exit::Interpret | Exit::Ungroup | Exit::Straddle) {
            self.cache.statistics.fallbacks += 1;
            self.interpret(cpu);
        }
    }

    /// Makes a jump lead to a new detour for the code at RIP.
    #[cold]
    fn redirect(&mut self, cpu: &mut Cpu, site: u32, at: CodeAddress) {
        if !self.cache.has_room() {
            return;
        }
        let variant = self.context.variant;
        let compiled = self
            .cache
            .compile(cpu, &self.interpreter, at, variant, Extent::Detour);
        if let Some(detour) = compiled {
            self.cache.link(site, detour);
        }
    }
}
