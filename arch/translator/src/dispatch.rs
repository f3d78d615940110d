//! The loop that runs host code where there is some, interprets the rest, and compiles what gets hot.
#![allow(unsafe_code, reason = "enters host code")]

use std::io;

use rustc_hash::FxHashMap;
use vmm_emulator::internals::{CodeAddress, LowMapping};
use vmm_emulator::{Cpu, Interpreter, Stop};
use vmm_x86::cpuid::{Cpuid, Feature};
use vmm_x86::paging::{PAGE_OFFSET, is_canonical};
use vmm_x86::registers::gpr::RSP;

use crate::cache::Cache;
use crate::context::{Context, Variant};
use crate::emit::Addresses;
use crate::runtime::{Exit, Origin};
use crate::{Options, Statistics, glue};

/// How often a group may fail before it gets a detour.
const GROUP_FAILURES: u32 = 8;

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

fn unsupported(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, what)
}

impl Translator {
    /// A translator for `cpu`. The error says what this host lacks or forbids.
    pub fn new(cpu: &Cpu, options: &Options) -> io::Result<Self> {
        if ![Feature::Avx, Feature::Bmi2, Feature::LahfLm]
            .into_iter()
            .all(|feature| Cpuid::host().has(feature))
        {
            return Err(unsupported("the host's processor lacks AVX or BMI2"));
        }
        // SAFETY: a context holds only integers, raw pointers and a variant, of which zero is the first.
        let mut context = unsafe { LowMapping::<Context>::zeroed() }?;
        context.initialize();
        let addresses = context
            .low_address()
            .and_then(|context| Addresses::new(context, cpu));
        let addresses = addresses
            .ok_or_else(|| unsupported("there is no room in the lowest 2 GiB of addresses"))?;
        let cache = Cache::new(options, addresses, cpu).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot set up executable memory: {error}"),
            )
        })?;
        let (interpreter, threshold) = (Interpreter::with_capacity(1 << 17), options.threshold);
        Ok(Self {
            context,
            cache,
            interpreter,
            addresses,
            threshold,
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
            let variant = Variant::of(cpu.state()).filter(|_| cpu.can_run_translated());
            let Some((at, variant)) =
                variant.and_then(|variant| Some((self.locate(cpu)?, variant)))
            else {
                self.interpret(cpu);
                continue;
            };
            self.context.variant = variant;
            if let Some(entry) = self.cache.entry(at, variant) {
                self.enter(cpu, entry);
            } else if self.interpreter.run_block(cpu, Some(at), self.threshold) {
                self.cache.statistics.cold_blocks += 1;
            } else if let Some(entry) = self.compile(cpu, at) {
                self.enter(cpu, entry);
            } else {
                self.interpret(cpu);
            }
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
        self.context
            .targets
            .as_flattened_mut()
            .iter_mut()
            .filter(|slot| **slot != 0)
            .for_each(|slot| *slot = 0);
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
        self.cache
            .compile(cpu, &self.interpreter, at, self.context.variant, false)
    }

    #[inline]
    fn enter(&mut self, cpu: &mut Cpu, entry: u32) {
        self.cache.statistics.entries += 1;
        let variant = self.context.variant;
        let (code, bottom) = (
            self.cache.address(entry),
            self.cache
                .address(self.cache.routines().underflow[variant as usize]),
        );
        self.context.load(cpu);
        self.context.page = cpu.state().rip & !PAGE_OFFSET;
        self.context.cache = &raw mut self.cache;
        self.context.cpu = cpu;
        // SAFETY: the pointer was just made from an exclusive reference.
        self.context.state = unsafe { (*self.context.cpu).registers_mut() };
        // SAFETY: `entry` is host code that was compiled for this context, for this processor's TLB, and for the page
        // and the variant that the processor is in. That code reaches only the context, the TLB, the state, and guest
        // memory that the TLB or the runtime vouches for. Nothing else uses any of them until it leaves.
        unsafe { glue::vmm_translator_enter(self.context.as_ptr().cast(), code, bottom) };

        let (exit, named) = Exit::decode(self.context.count);
        if exit != Exit::Done {
            self.context.store(cpu);
            self.follow(cpu, exit, named, variant);
        }
    }

    /// Completes the state after an exit, and does what the exit asks for.
    fn follow(&mut self, cpu: &mut Cpu, exit: Exit, named: CodeAddress, variant: Variant) {
        let (page, site, target) = (self.context.page, self.context.site, self.context.address);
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
        let at = self
            .locate(cpu)
            .filter(|_| self.cache.statistics.flushes == flushes);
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
        if self.cache.has_room()
            && let Some(detour) =
                self.cache
                    .compile(cpu, &self.interpreter, at, self.context.variant, true)
        {
            self.cache.link(site, detour);
        }
    }
}
