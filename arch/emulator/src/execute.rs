//! The instruction cycle: what happens before, around and between instructions (SDM vol. 3, 6.9).

use vmm_x86::exception;
use vmm_x86::registers::{dr6, rflags};
use vmm_x86::state::InterruptShadow;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::{Exception, Fault};
use crate::system::interrupt::Event;

/// Why a processor stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The [`Attention`](crate::Attention) flag is raised. The caller lowers it.
    Attention,
    /// The processor is halted, and has no event to take.
    Halted,
    /// The next instruction is at one of the debugger's breakpoints.
    Breakpoint,
    /// A fault met the delivery of a double fault.
    TripleFault {
        /// The vector of the event that began it.
        first: u8,
    },
    /// The next instruction is not in memory.
    NoCode {
        /// The guest-physical address that was to be fetched from.
        address: u64,
    },
}

impl Cpu {
    /// Executes one instruction and delivers the exception that it raises. Takes no interrupt, and
    /// ignores the debugger's breakpoints.
    pub fn step(&mut self) -> Result<(), Stop> {
        self.step_uncached();
        if self.debug_trap_is_due() {
            let trap = self.take_debug_trap();
            self.raise(trap);
        }
        match self.stop.take() {
            Some(stop) => Err(stop),
            None => Ok(()),
        }
    }

    /// Like [`step`](Self::step), but returns the exception for the caller to deliver.
    pub fn execute(&mut self) -> Result<Option<Exception>, Stop> {
        let fault = match self.attempt(None) {
            Ok(()) if self.debug_trap_is_due() => Some(self.take_debug_trap()),
            result => result.err(),
        };
        if let Some(stop) = self.stop.take() {
            return Err(stop);
        }
        match fault {
            Some(fault) => Ok(Some(self.record_fault(fault))),
            None => Ok(None),
        }
    }

    /// Makes the next [`poll`](Self::poll) ask the platform for an interrupt. Each run begins with
    /// this.
    #[inline]
    pub fn expect_interrupt(&mut self) {
        self.interrupt_requested = true;
    }

    /// Whether the platform would be asked for an interrupt as soon as IF allows.
    #[inline]
    pub fn expects_interrupt(&self) -> bool {
        self.interrupt_requested
    }

    /// Whether instructions need no care but for their own: there are no alignment checks, and no
    /// stepping.
    #[inline]
    pub fn can_run_translated(&self) -> bool {
        !self.derived.check_alignment && !self.needs_single_step()
    }

    /// Delivers the event that is due between two instructions. Returns a reason not to run the
    /// next one.
    #[inline]
    pub fn poll(&mut self) -> Option<Stop> {
        if self.has_event() {
            self.take_event()
        } else {
            self.attention.is_raised().then_some(Stop::Attention)
        }
    }

    /// Whether [`poll`](Self::poll) has anything to look at, apart from the attention flag.
    #[inline]
    pub fn has_event(&self) -> bool {
        // `&` and `|` leave the caller one branch, where `&&` and `||` would make several.
        let interrupt = self.interrupt_requested & self.flag(rflags::IF);
        let nmi = self.nmi_pending & !self.state.nmi_blocked;
        let debug_trap = self.pending_debug != 0;
        interrupt | nmi | self.halted | self.stop.is_some() | debug_trap
    }

    #[inline(never)]
    fn take_event(&mut self) -> Option<Stop> {
        if self.stop.is_none() && self.debug_trap_is_due() {
            let trap = self.take_debug_trap();
            self.raise(trap);
        }
        if self.stop.is_none() && self.attention.is_raised() {
            return Some(Stop::Attention);
        }
        let interruptible = self.state.interrupt_shadow == InterruptShadow::None || self.halted;
        if self.stop.is_none() && interruptible {
            if self.nmi_pending && !self.state.nmi_blocked {
                self.nmi_pending = false;
                self.state.nmi_blocked = true;
                self.interrupt(Event::external(exception::NMI));
            } else if self.interrupt_requested && self.flag(rflags::IF) {
                match self.platform.acknowledge_interrupt() {
                    Some(vector) => self.interrupt(Event::external(vector)),
                    None => self.interrupt_requested = false,
                }
            }
        }
        match self.stop.take() {
            None if self.halted => Some(Stop::Halted),
            stop => stop,
        }
    }

    fn debug_trap_is_due(&self) -> bool {
        self.pending_debug != 0 && self.state.interrupt_shadow != InterruptShadow::MovSs
    }

    pub(crate) fn take_debug_trap(&mut self) -> Fault {
        let causes = std::mem::take(&mut self.pending_debug);
        self.debug_exception(causes)
    }

    /// Whether the next instruction must run alone, since a flag or a shadow lasts for just that
    /// one.
    #[inline]
    pub fn needs_single_step(&self) -> bool {
        self.flag(rflags::TF | rflags::RF) | (self.state.interrupt_shadow != InterruptShadow::None)
    }

    /// Fetches, decodes and executes one instruction, and delivers its fault.
    pub(crate) fn step_uncached(&mut self) {
        if let Err(fault) = self.attempt(None) {
            self.raise(fault);
        }
    }

    /// Executes `insn`, which is the instruction at RIP, with all the rules of stepping. Delivers
    /// its fault.
    pub(crate) fn step_decoded(&mut self, insn: &Insn) {
        if let Err(fault) = self.attempt(Some(insn)) {
            self.raise(fault);
        }
    }

    fn attempt(&mut self, decoded: Option<&Insn>) -> Result<(), Fault> {
        let shadow = self.state.interrupt_shadow;
        // Only Intel's processors skip the breakpoint after a load of SS.
        let skips_breakpoint = shadow == InterruptShadow::MovSs && !self.is_amd();
        if !self.flag(rflags::RF) && !skips_breakpoint {
            self.check_instruction_breakpoints()?;
        }
        let start = self.state.rip;
        self.stepping = self.flag(rflags::TF);
        self.state.rflags &= !rflags::RF;
        let result = self.fetch_and_run(decoded);
        // Of two instructions in a row that would cast a shadow, only the first does.
        if shadow != InterruptShadow::None {
            self.state.interrupt_shadow = InterruptShadow::None;
        }
        let stepped = std::mem::take(&mut self.stepping);
        match result {
            Ok(()) if stepped => self.pending_debug |= dr6::BS,
            Ok(()) => {}
            Err(fault) => self.rewind(start, fault),
        }
        result
    }

    /// Moves RIP past the instruction there, which is `decoded` if that is given, and runs its
    /// handler.
    #[inline]
    fn fetch_and_run(&mut self, decoded: Option<&Insn>) -> Result<(), Fault> {
        let insn = match decoded {
            Some(insn) => *insn,
            None => self.fetch()?,
        };
        let next = self.state.rip.wrapping_add(insn.length.into());
        self.state.rip = self.wrapped_rip(next);
        (insn.handler)(self, &insn)
    }

    /// Executes the instructions at RIP until one jumps, faults or calls for a
    /// [`poll`](Self::poll). Returns whether all completed without that call.
    /// [`needs_single_step`](Self::needs_single_step) must be false.
    #[inline]
    pub fn run_decoded(&mut self, block: &[Insn]) -> bool {
        self.leave_block = false;
        for insn in block {
            let start = self.state.rip;
            self.state.rip = start.wrapping_add(insn.length.into());
            if let Err(fault) = (insn.handler)(self, insn) {
                self.rewind(start, fault);
                self.raise(fault);
                return false;
            }
            if self.leave_block {
                return false;
            }
        }
        true
    }

    #[cold]
    fn rewind(&mut self, start: u64, fault: Fault) {
        self.pending_debug = 0;
        if !fault.is_committed() {
            self.state.rip = start;
        }
    }
}
