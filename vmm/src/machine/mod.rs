//! A running machine: memory, devices and vCPUs on one engine.

pub(crate) mod build;
mod dump;
pub(crate) mod processors;

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::chipset::{Chipset, PowerEvent};
use vmm_x86::cpuid::Cpuid;
use vmm_x86::layout;
use vmm_x86::state::CpuState;

use self::processors::{End, Processors, VcpuSet};
use crate::Error;
use crate::board::Board;
use crate::boot::ResetRules;
use crate::config::VmConfig;
use crate::console::Console;
use crate::engine::Engine;
use crate::gdb;
use crate::snapshot::PageServer;

/// How a machine ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The guest powered off.
    PoweredOff,
    /// The guest asked for a reset.
    Reset,
    /// The user typed the escape sequence.
    Quit,
    /// The guest wrote this to `isa-debug-exit`.
    DebugExit(u32),
    /// The guest's kernel panicked, or a vCPU could not go on. The text may have several lines.
    Failed(String),
}

impl Outcome {
    /// The process's exit status.
    pub fn status(&self) -> u8 {
        match self {
            Self::PoweredOff | Self::Reset | Self::Quit => 0,
            // As QEMU has it, which test suites expect.
            Self::DebugExit(value) => value.to_le_bytes()[0] << 1 | 1,
            Self::Failed(_) => 1,
        }
    }
}

/// Makes the event loop return when a descriptor is readable.
struct Wake(RawFd);

impl MutEventSubscriber for Wake {
    fn process(&mut self, _: Events, _: &mut EventOps) {}

    fn init(&mut self, operations: &mut EventOps) {
        // A descriptor that epoll refuses is always readable, and its owner need not wait for it.
        _ = operations.add(Events::new_raw(self.0, EventSet::IN));
    }
}

/// A virtual machine. It starts out paused, and dropping it stops it.
pub struct Machine {
    pub(crate) config: VmConfig,
    pub(crate) processors: Arc<Processors>,
    pub(crate) chipset: Arc<Chipset>,
    pub(crate) board: Board,
    pub(crate) engine: Box<dyn Engine>,
    pub(crate) reset_rules: ResetRules,
    pub(crate) cpuids: Vec<Cpuid>,
    /// When the guest's time last stopped.
    pub(crate) paused_at: SystemTime,
    pub(crate) page_server: Option<PageServer>,
    debugger: Option<JoinHandle<()>>,
    events: EventManager<Box<dyn MutEventSubscriber>>,
    console: Console,
    outcome: Option<Outcome>,
}

impl Machine {
    /// Lets the guest run, for the first time or after a pause.
    pub fn resume(&mut self) -> Result<(), Error> {
        self.processors.resume(VcpuSet::MAX)?;
        self.board.bus.resume();
        Ok(())
    }

    /// Stops the guest and its time.
    pub fn pause(&mut self) -> Result<(), Error> {
        if !self.is_paused() {
            self.paused_at = SystemTime::now();
        }
        self.board.bus.pause();
        Ok(self.processors.pause()?)
    }

    /// Waits for gdb in the background, and leaves it to gdb to start the guest.
    pub(crate) fn serve_gdb(&mut self, listener: gdb::Listener) -> Result<(), Error> {
        self.board.bus.resume();
        let thread = gdb::serve(
            listener,
            self.processors.clone(),
            self.chipset.memory.clone(),
        );
        self.debugger = Some(thread.map_err(Error::host("start the debugger's thread"))?);
        Ok(())
    }

    /// Whether the guest stands still.
    pub fn is_paused(&self) -> bool {
        self.processors.is_paused()
    }

    /// Makes [`poll`](Self::poll) return whenever `source`, which must outlive the machine, is readable.
    pub(crate) fn wake_on(&mut self, source: &impl AsRawFd) {
        self.events
            .add_subscriber(Box::new(Wake(source.as_raw_fd())));
    }

    /// Restricts the calling thread, for good, to driving this machine and removing its socket.
    pub(crate) fn confine_this_thread(&self) {
        let socket = self
            .config
            .devices
            .vsock
            .as_ref()
            .and_then(|vsock| std::path::absolute(&vsock.uds_path).ok());
        let socket_directory = socket.as_deref().and_then(std::path::Path::parent);
        crate::confinement().enter(&vmm_confine::Role::monitor(socket_directory));
    }

    /// Waits for events and serves them once. Returns the outcome if the machine has ended.
    pub fn poll(&mut self, timeout: Option<Duration>) -> Option<Outcome> {
        let milliseconds = timeout.map_or(-1, |timeout| {
            timeout
                .as_micros()
                .div_ceil(1000)
                .try_into()
                .unwrap_or(i32::MAX)
        });
        if let Err(error) = self.events.run_with_timeout(milliseconds) {
            self.outcome
                .get_or_insert(Outcome::Failed(format!("cannot wait for events: {error}")));
        }
        if let Some(end) = self.processors.control.take_end() {
            self.processors.stop();
            self.outcome = Some(self.judge(end));
        }
        self.outcome.clone()
    }

    /// Waits until the console's output is written or has no reader, and returns whether that came within `timeout`.
    pub fn drain_console(&self, timeout: Duration) -> bool {
        self.console.drain(timeout)
    }

    fn judge(&self, end: End) -> Outcome {
        let failure = |vcpu, what: &dyn std::fmt::Display| {
            let state = self.processors.vcpu(vcpu).state();
            let dump = state.map_or_else(
                |error| error.to_string(),
                |state| dump::describe(&state, &self.chipset.memory),
            );
            Outcome::Failed(format!("vCPU {vcpu} stopped: {what}\n{dump}"))
        };
        match end {
            End::Quit => Outcome::Quit,
            End::Power(PowerEvent::Off) => Outcome::PoweredOff,
            End::Power(PowerEvent::DebugExit(value)) => Outcome::DebugExit(value),
            End::Power(PowerEvent::Reset) => self.judge_reset(),
            End::TripleFault { .. } if self.reset_rules.triple_fault_resets => self.judge_reset(),
            End::TripleFault { vcpu }
                if self
                    .processors
                    .vcpu(vcpu)
                    .state()
                    .is_ok_and(|state| self.was_reset(&state)) =>
            {
                let advice =
                    "the processor kept no registers, as AMD-V does not; --accel soft shows them";
                Outcome::Failed(format!("vCPU {vcpu} stopped: triple fault; {advice}"))
            }
            End::TripleFault { vcpu } => failure(vcpu, &"triple fault"),
            End::Fault { vcpu, error } => failure(vcpu, &error),
        }
    }

    /// Whether KVM has answered a shutdown by resetting the processor.
    fn was_reset(&self, state: &CpuState) -> bool {
        self.engine.may_reset_on_shutdown() && state.linear_rip() == CpuState::reset(0).linear_rip()
    }

    fn judge_reset(&self) -> Outcome {
        const WARM: u16 = 0x1234;
        let flag = self
            .chipset
            .memory
            .mmap()
            .read_obj::<u16>(GuestAddress(layout::RESET_FLAG));
        if self.reset_rules.warm_means_panic && flag.is_ok_and(|flag| flag == WARM) {
            return Outcome::Failed(
                "the guest's kernel panicked; its message is on the console".into(),
            );
        }
        Outcome::Reset
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.processors.stop();
        self.debugger.take().map(JoinHandle::join);
    }
}
