//! The machine itself, and what drives it once it is built.

mod assemble;
mod boot;
mod capture;
mod devices;
mod ending;
mod restore;

use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_boot::ResetRules;
use vmm_chipset::chipset::Chipset;
use vmm_confine::{Confinement, Role};
use vmm_engine::{Engine, Statistics};
use vmm_host::HostError;
use vmm_memory::Memory;
use vmm_virtio::Board;
use vmm_x86::cpuid::Cpuid;

pub use self::capture::{MemoryCapture, Pages};
pub use self::devices::UpdateError;
pub use self::restore::{GuestTime, Restoring};
use crate::console::Console;
use crate::error::Error;
use crate::outcome::Outcome;
use crate::processors::{Processors, VcpuSet};
use crate::spec::MachineSpec;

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
    spec: MachineSpec,
    processors: Arc<Processors>,
    chipset: Arc<Chipset>,
    board: Board,
    engine: Box<dyn Engine>,
    statistics: Arc<Statistics>,
    confinement: Confinement,
    reset_rules: ResetRules,
    /// What each vCPU shows.
    cpuids: Vec<Cpuid>,
    /// When the guest's time last stopped.
    paused_at: SystemTime,
    /// The link to whoever fills the guest's memory as it is touched.
    page_source: Option<Box<dyn Send>>,
    events: EventManager<Box<dyn MutEventSubscriber>>,
    console: Console,
    outcome: Option<Outcome>,
}

/// What a debugger needs of a machine. It may be used from another thread.
pub struct Debuggee {
    /// The vCPUs.
    pub processors: Arc<Processors>,
    /// The guest's memory.
    pub memory: Arc<Memory>,
    /// For the debugger's thread.
    pub confinement: Confinement,
}

impl Machine {
    /// Its description, with the updates so far.
    pub fn spec(&self) -> &MachineSpec {
        &self.spec
    }

    /// What its vCPUs have left to the monitor.
    pub fn statistics(&self) -> &Arc<Statistics> {
        &self.statistics
    }

    /// The bytes of all its memory: RAM, ROM and what devices have brought.
    pub fn memory_size(&self) -> u64 {
        let regions = self.chipset.memory.regions();
        regions.iter().map(|region| region.spec().size).sum()
    }

    /// Lets the guest run, for the first time or after a pause.
    pub fn resume(&mut self) -> Result<(), Error> {
        self.check_alive()?;
        self.processors.resume(VcpuSet::MAX)?;
        self.board.bus().resume();
        Ok(())
    }

    fn check_alive(&self) -> Result<(), Error> {
        if self.processors.control().has_ended() {
            return Err(Error::Ended);
        }
        Ok(())
    }

    /// Stops the guest and its time.
    pub fn pause(&mut self) -> Result<(), Error> {
        if !self.is_paused() {
            self.paused_at = SystemTime::now();
        }
        self.board.bus().pause();
        self.processors.pause()?;
        Ok(())
    }

    /// Whether the guest stands still.
    pub fn is_paused(&self) -> bool {
        self.processors.is_paused()
    }

    /// Lets the devices work, and leaves it to a debugger to start the vCPUs.
    pub fn hand_to_debugger(&mut self) -> Debuggee {
        self.board.bus().resume();
        Debuggee {
            processors: self.processors.clone(),
            memory: self.chipset.memory.clone(),
            confinement: self.confinement.clone(),
        }
    }

    /// Types Ctrl-Alt-Del on the guest's keyboard.
    pub fn press_ctrl_alt_del(&self) -> Result<(), Error> {
        self.check_alive()?;
        let is_taken = self.chipset.press_ctrl_alt_del();
        if !is_taken {
            return Err(Error::KeyboardUnread);
        }
        Ok(())
    }

    /// Makes [`poll`](Self::poll) return whenever `source`, which must outlive the machine, is
    /// readable.
    pub fn wake_on(&mut self, source: &impl AsRawFd) {
        let wake = Wake(source.as_raw_fd());
        self.events.add_subscriber(Box::new(wake));
    }

    /// Restricts the calling thread, for good, to driving this machine and removing its socket.
    pub fn confine_this_thread(&self) {
        let vsock = self.spec.devices.vsock.as_ref();
        let socket = vsock.and_then(|vsock| vsock.socket.as_ref());
        let socket = socket.and_then(|path| std::path::absolute(path).ok());
        let socket_directory = socket.as_deref().and_then(Path::parent);
        self.confinement.enter(&Role::monitor(socket_directory));
    }

    /// Waits for events and serves them once. Returns the outcome if the machine has ended.
    pub fn poll(&mut self, timeout: Option<Duration>) -> Option<Outcome> {
        const FOREVER: i32 = -1;
        let milliseconds = match timeout {
            Some(timeout) => i32::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(i32::MAX),
            None => FOREVER,
        };
        if let Err(error) = self.events.run_with_timeout(milliseconds)
            && self.outcome.is_none()
        {
            let report = format!("cannot wait for events: {error}");
            self.outcome = Some(Outcome::Failed(report));
        }
        if let Some(end) = self.processors.control().take_end() {
            self.processors.stop();
            self.outcome = Some(self.judge(end));
        }
        self.outcome.clone()
    }

    /// Waits until the console's output is written or has no reader, and returns whether that came
    /// within `timeout`.
    pub fn drain_console(&self, timeout: Duration) -> bool {
        self.console.drain(timeout)
    }

    /// Why the console has lost output, unless that was for want of a reader.
    pub fn take_console_failure(&self) -> Option<HostError> {
        self.console.take_failure()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.processors.stop();
    }
}
