//! One processor of an engine, and its state in a form that every engine shares.

use std::sync::Arc;

use vmm_x86::msr;
use vmm_x86::state::CpuState;

use crate::{Error, MsrRefused};

/// Why [`Vcpu::run`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// A [`Kick`] asked for it. This may also be spurious.
    Kicked,
    /// The processor shut down. Its state is that of the instruction that began the faults.
    TripleFault,
    /// The next instruction is at one of [`DebugControl::breakpoints`].
    Breakpoint,
    /// One instruction ran under [`DebugControl::single_step`].
    Stepped,
}

/// What a debugger wants of a vCPU. The guest sees none of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DebugControl {
    /// Linear addresses to stop before. They hold for the first instruction of a run too.
    pub breakpoints: Vec<u64>,
    /// Linear addresses where the debugger has written INT3. Only an engine with few breakpoints is
    /// given any.
    pub planted: Vec<u64>,
    /// Stop after one instruction, and hold interrupts back meanwhile.
    pub single_step: bool,
}

/// What a processor does when it is not being interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It executes instructions.
    Running,
    /// It has executed HLT.
    Halted,
    /// It has been reset, and waits for a start-up IPI.
    WaitingForSipi,
}

/// An exception or interrupt that the processor has accepted and must deliver before its next
/// instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PendingEvent {
    /// A fault or a trap.
    Exception {
        /// Its entry in the IDT.
        vector: u8,
        /// What it pushes, if anything.
        error_code: Option<u32>,
    },
    /// An external interrupt that its controller has handed over.
    Interrupt {
        /// Its entry in the IDT.
        vector: u8,
    },
}

/// Everything about a paused vCPU, in a form that either engine can take up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedVcpu {
    /// The registers.
    pub cpu: CpuState,
    /// Whether it runs or waits.
    pub activity: Activity,
    /// What it must deliver first.
    pub event: Option<PendingEvent>,
    /// An NMI is latched.
    pub nmi_pending: bool,
    /// The TSC at the moment of the pause.
    pub tsc: u64,
    /// IA32_APIC_BASE.
    pub apic_base: u64,
    /// The local APIC's register at each multiple of 16 in its page. The ID is in bits 24 to 31 in
    /// every mode, the ICR's upper half is at 0x310, and the timer goes on from its current count.
    pub apic: [u32; 64],
    /// The writable MSRs that no other field holds: TSC deadline and adjust, MTRRs, kvmclock and so
    /// on. An engine skips one that it lacks.
    pub msrs: Vec<(u32, u64)>,
}

impl SavedVcpu {
    /// IA32_TSC_DEADLINE, which is zero while the timer is not armed.
    pub fn tsc_deadline(&self) -> u64 {
        let entry = self
            .msrs
            .iter()
            .find(|(index, _)| *index == msr::TSC_DEADLINE);
        entry.map_or(0, |&(_, value)| value)
    }
}

/// Gets a vCPU out of [`Vcpu::run`], from any thread.
pub trait Kick: Send + Sync {
    /// Makes the current call of `run`, or else the next one, return soon, even if the vCPU is
    /// halted.
    fn kick(&self);
}

/// One processor, with its local APIC. Its APIC ID is its index.
///
/// A new vCPU is in the reset state. All but the first wait for INIT and SIPI.
pub trait Vcpu: Send {
    /// Runs guest code, serving port and MMIO accesses and sleeping through halts, until there is
    /// an [`Exit`]. No instruction is half done on return.
    fn run(&mut self) -> Result<Exit, Error>;

    /// The handle that interrupts [`run`](Self::run).
    fn kicker(&self) -> Arc<dyn Kick>;

    /// Stops the time of an engine that keeps its own. No vCPU runs, and they are called in order.
    fn pause(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Undoes [`pause`](Self::pause), or starts time after a [`restore`](Self::restore).
    fn resume(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Reads the architectural state.
    fn state(&mut self) -> Result<CpuState, Error>;

    /// Replaces the architectural state.
    fn set_state(&mut self, state: &CpuState) -> Result<(), Error>;

    /// Puts the local APIC in virtual-wire mode, as firmware would: enabled, with ExtINT on LINT0
    /// and NMI on LINT1.
    fn enter_virtual_wire_mode(&mut self) -> Result<(), Error>;

    /// Reads an MSR, if there is one of that number.
    fn read_msr(&mut self, index: u32) -> Option<u64>;

    /// Writes an MSR, a read-only one included where that makes sense.
    fn write_msr(&mut self, index: u32, value: u64) -> Result<(), MsrRefused>;

    /// Reads everything. The machine is paused.
    fn save(&mut self) -> Result<SavedVcpu, Error>;

    /// Takes up what either engine saved, which a file may have corrupted. The guest clock is
    /// paused and already set.
    fn restore(&mut self, saved: &SavedVcpu) -> Result<(), Error>;

    /// Whether [`DebugControl::breakpoints`] are the processor's four debug registers.
    fn has_few_breakpoints(&self) -> bool {
        false
    }

    /// Replaces the debugger's wishes.
    fn set_debug(&mut self, control: &DebugControl) -> Result<(), Error>;
}
