//! What the machine asks of an engine, the thing that executes guest code.
//!
//! An engine makes one [`Vcpu`] for each processor. The machine gives each a thread and calls [`Vcpu::run`] there
//! in a loop. To pause, stop or inspect a vCPU, it makes `run` return by a [`Kick`].

use std::io;
use std::sync::Arc;

use vmm_x86::state::CpuState;

/// Why a vCPU cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host refused an operation.
    #[error("cannot {action}: {source}")]
    Host {
        /// What was tried, in words that can follow "cannot".
        action: &'static str,
        source: io::Error,
    },
    /// The guest did what neither hardware nor the emulator can carry out. The text gives the reason, and the
    /// machine adds the mode, the registers and the instruction.
    #[error("{0}")]
    Guest(String),
}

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
    /// Stop after one instruction, and hold interrupts back meanwhile.
    pub single_step: bool,
}

/// Gets a vCPU out of [`Vcpu::run`], from any thread.
pub trait Kick: Send + Sync {
    /// Makes the current call of `run`, or else the next one, return soon, even if the vCPU is halted.
    fn kick(&self);
}

/// One processor, with its local APIC. Its APIC ID is its index.
///
/// A new vCPU is in the reset state. All but the first wait for INIT and SIPI.
pub trait Vcpu: Send {
    /// Runs guest code, serving port and MMIO accesses and sleeping through halts, until there is an [`Exit`].
    /// No instruction is half done on return.
    fn run(&mut self) -> Result<Exit, Error>;

    /// The handle that interrupts [`run`](Self::run).
    fn kicker(&self) -> Arc<dyn Kick>;

    /// Reads the architectural state.
    fn state(&mut self) -> Result<CpuState, Error>;

    /// Replaces the architectural state.
    fn set_state(&mut self, state: &CpuState) -> Result<(), Error>;

    /// Puts the local APIC in virtual-wire mode, as firmware would: enabled, with ExtINT on LINT0 and NMI on LINT1.
    fn enter_virtual_wire_mode(&mut self) -> Result<(), Error>;

    /// Replaces the debugger's wishes.
    fn set_debug(&mut self, control: &DebugControl) -> Result<(), Error>;
}
