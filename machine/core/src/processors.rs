//! The vCPUs' threads, and the switch that lets them run.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};
use vmm_chipset::chipset::PowerEvent;
use vmm_chipset::clock::Clock;
use vmm_confine::{Confinement, Role};
use vmm_engine::{Exit, Kick, Vcpu};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

/// Why a machine cannot go on.
pub enum End {
    /// The guest asked for it.
    Power(PowerEvent),
    /// The user typed the escape sequence, or the debugger killed the guest.
    Quit,
    /// A processor shut down.
    TripleFault {
        /// Its index.
        vcpu: usize,
    },
    /// The engine could not go on with a processor.
    Fault {
        /// Its index.
        vcpu: usize,
        /// The engine's reason.
        error: vmm_engine::Error,
    },
}

/// A set of vCPUs, one bit to each.
pub type VcpuSet = u32;

/// A vCPU has stopped for the debugger, and so has stopped the others.
pub struct DebugStop {
    /// Its index.
    pub vcpu: usize,
    /// A breakpoint or a step.
    pub exit: Exit,
}

#[derive(Default)]
struct State {
    /// The vCPUs that are to run.
    wanted: VcpuSet,
    /// Those that do.
    running: VcpuSet,
    /// Once set, no vCPU runs again.
    ended: bool,
    end: Option<End>,
    debug_stop: Option<DebugStop>,
}

/// What vCPUs and devices use to stop the machine. It exists before they do.
pub struct Control {
    state: Mutex<State>,
    changed: Condvar,
    kickers: OnceLock<Vec<Arc<dyn Kick>>>,
    ended: EventFd,
    debug_stopped: EventFd,
}

impl Control {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            kickers: OnceLock::new(),
            ended: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
            debug_stopped: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
        }))
    }

    /// A descriptor that is readable once the machine has ended.
    pub fn ended_fd(&self) -> RawFd {
        self.ended.as_raw_fd()
    }

    /// A descriptor that is readable when a vCPU has stopped for the debugger.
    pub fn debug_stopped_fd(&self) -> RawFd {
        self.debug_stopped.as_raw_fd()
    }

    /// Ends the machine, without waiting for the vCPUs. The first reason stands.
    pub fn end(&self, end: End) {
        let mut state = self.state.lock();
        if !state.ended {
            state.ended = true;
            state.end = Some(end);
            _ = self.ended.write(1);
        }
        self.halt(&mut state);
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    pub(crate) fn take_end(&self) -> Option<End> {
        self.state.lock().end.take()
    }

    fn halt(&self, state: &mut State) {
        state.wanted = 0;
        for (index, kicker) in self.kickers.get().into_iter().flatten().enumerate() {
            if state.running >> index & 1 != 0 {
                kicker.kick();
            }
        }
        self.changed.notify_all();
    }

    /// A vCPU's thread.
    fn drive(&self, index: usize, vcpu: &Mutex<Box<dyn Vcpu>>) {
        let bit = 1 << index;
        let mut state = self.state.lock();
        loop {
            let is_held = |state: &mut State| !state.ended && state.wanted & bit == 0;
            self.changed.wait_while(&mut state, is_held);
            if state.ended {
                return;
            }
            state.running |= bit;
            let debug_stop = MutexGuard::unlocked(&mut state, || self.run(index, vcpu));
            state.running &= !bit;
            if debug_stop.is_some() {
                // A second vCPU at a breakpoint finds it again when it goes on.
                if state.debug_stop.is_none() {
                    state.debug_stop = debug_stop;
                }
                self.halt(&mut state);
                _ = self.debug_stopped.write(1);
            }
            self.changed.notify_all();
        }
    }

    /// Runs a vCPU until it returns, and ends the machine if it cannot go on.
    fn run(&self, index: usize, vcpu: &Mutex<Box<dyn Vcpu>>) -> Option<DebugStop> {
        let result = catch_unwind(AssertUnwindSafe(|| vcpu.lock().run()));
        match result.unwrap_or(Err(vmm_engine::Error::Panicked)) {
            Ok(exit @ (Exit::Breakpoint | Exit::Stepped)) => {
                return Some(DebugStop { vcpu: index, exit });
            }
            Ok(Exit::Kicked) => {}
            Ok(Exit::TripleFault) => self.end(End::TripleFault { vcpu: index }),
            Err(error) => self.end(End::Fault { vcpu: index, error }),
        }
        None
    }
}

/// The vCPUs of one machine, which start out paused. Guest time passes only while they may run.
pub struct Processors {
    control: Arc<Control>,
    clock: Arc<Clock>,
    vcpus: Vec<Arc<Mutex<Box<dyn Vcpu>>>>,
    /// Its lock also keeps pauses and resumptions apart.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Processors {
    /// Starts a thread for each vCPU.
    pub(crate) fn new(
        control: Arc<Control>,
        clock: Arc<Clock>,
        vcpus: Vec<Box<dyn Vcpu>>,
        confinement: &Confinement,
    ) -> io::Result<Self> {
        let kickers = vcpus.iter().map(|vcpu| vcpu.kicker()).collect();
        _ = control.kickers.set(kickers);
        let processors = Self {
            control,
            clock,
            vcpus: vcpus.into_iter().map(Mutex::new).map(Arc::new).collect(),
            threads: Mutex::default(),
        };
        for index in 0..processors.count() {
            let thread = processors.spawn(index, confinement.clone())?;
            processors.threads.lock().push(thread);
        }
        Ok(processors)
    }

    fn spawn(&self, index: usize, confinement: Confinement) -> io::Result<JoinHandle<()>> {
        let control = self.control.clone();
        let vcpu = self.vcpus[index].clone();
        thread::Builder::new()
            .name(format!("vcpu {index}"))
            .spawn(move || {
                confinement.enter(&Role::vcpu());
                control.drive(index, &vcpu);
            })
    }

    /// The switch that stops them.
    pub fn control(&self) -> &Arc<Control> {
        &self.control
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.vcpus.len()
    }

    /// One vCPU. This waits for as long as it runs, so pause first.
    pub fn vcpu(&self, index: usize) -> MutexGuard<'_, Box<dyn Vcpu>> {
        self.vcpus[index].lock()
    }

    /// Whether the guest stands still.
    pub fn is_paused(&self) -> bool {
        !self.clock.is_running()
    }

    /// Lets these vCPUs run, unless some do already.
    pub fn resume(&self, vcpus: VcpuSet) -> Result<(), vmm_engine::Error> {
        let _transition = self.threads.lock();
        if !self.is_paused() {
            return Ok(());
        }
        for vcpu in &self.vcpus {
            vcpu.lock().resume()?;
        }
        self.clock.resume();
        self.control.state.lock().wanted = vcpus;
        self.control.changed.notify_all();
        Ok(())
    }

    /// Returns when every vCPU stands between two instructions.
    pub fn pause(&self) -> Result<(), vmm_engine::Error> {
        let _transition = self.threads.lock();
        let mut state = self.control.state.lock();
        self.control.halt(&mut state);
        self.control
            .changed
            .wait_while(&mut state, |state| state.running != 0);
        drop(state);
        self.clock.pause();
        for vcpu in &self.vcpus {
            vcpu.lock().pause()?;
        }
        Ok(())
    }

    /// The vCPU that has stopped for the debugger, if one has.
    pub fn take_debug_stop(&self) -> Option<DebugStop> {
        _ = self.control.debug_stopped.read();
        self.control.state.lock().debug_stop.take()
    }

    /// Ends the threads, and waits for them.
    pub(crate) fn stop(&self) {
        self.control.end(End::Quit);
        for thread in self.threads.lock().drain(..) {
            _ = thread.join();
        }
        self.clock.pause();
    }
}

impl Drop for Processors {
    fn drop(&mut self) {
        self.stop();
    }
}
