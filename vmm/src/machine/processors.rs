//! The vCPUs' threads, and the switch that lets them run.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};
use vmm_chipset::chipset::PowerEvent;
use vmm_chipset::clock::Clock;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::engine::{self, Exit, Kick, Vcpu};

/// Why a machine cannot go on.
pub enum End {
    Power(PowerEvent),
    /// The user typed the escape sequence, or the debugger killed the guest.
    Quit,
    TripleFault {
        vcpu: usize,
    },
    Fault {
        vcpu: usize,
        error: engine::Error,
    },
}

/// A set of vCPUs, one bit to each.
pub type VcpuSet = u32;

#[derive(Default)]
struct State {
    /// The vCPUs that are to run, and those that do.
    wanted: VcpuSet,
    running: VcpuSet,
    /// Once set, no vCPU runs again.
    ended: bool,
    end: Option<End>,
    /// The vCPU that stopped for the debugger, and so stopped the others.
    debug_stop: Option<(usize, Exit)>,
}

/// What vCPUs and devices use to stop the machine. It exists before they do.
pub struct Control {
    state: Mutex<State>,
    changed: Condvar,
    kickers: OnceLock<Vec<Arc<dyn Kick>>>,
    /// Readable once the machine has ended.
    pub ended: EventFd,
    /// Signalled when a vCPU stops for the debugger.
    pub debug_stopped: EventFd,
}

impl Control {
    pub fn new() -> io::Result<Arc<Self>> {
        let event = || EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK);
        let (state, changed, kickers) = Default::default();
        Ok(Arc::new(Self {
            state,
            changed,
            kickers,
            ended: event()?,
            debug_stopped: event()?,
        }))
    }

    /// Ends the machine, without waiting for the vCPUs. The first reason stands.
    pub fn end(&self, end: End) {
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.ended, true) {
            state.end = Some(end);
            _ = self.ended.write(1);
        }
        self.halt(&mut state);
    }

    pub fn take_end(&self) -> Option<End> {
        self.state.lock().end.take()
    }

    fn halt(&self, state: &mut State) {
        state.wanted = 0;
        let kickers = self.kickers.get().into_iter().flatten().enumerate();
        kickers
            .filter(|(index, _)| state.running >> index & 1 != 0)
            .for_each(|(_, kicker)| kicker.kick());
        self.changed.notify_all();
    }

    /// A vCPU's thread.
    fn drive(&self, index: usize, vcpu: &Mutex<Box<dyn Vcpu>>) {
        let bit = 1 << index;
        let mut state = self.state.lock();
        loop {
            self.changed
                .wait_while(&mut state, |state| !state.ended && state.wanted & bit == 0);
            if state.ended {
                return;
            }
            state.running |= bit;
            let exit = MutexGuard::unlocked(&mut state, || {
                let result = catch_unwind(AssertUnwindSafe(|| vcpu.lock().run()));
                let result = result.unwrap_or(Err(engine::Error::Panicked));
                if let Ok(Exit::TripleFault) = result {
                    self.end(End::TripleFault { vcpu: index });
                }
                result.map_err(|error| self.end(End::Fault { vcpu: index, error }))
            });
            state.running &= !bit;
            if let Ok(exit @ (Exit::Breakpoint | Exit::Stepped)) = exit {
                // A second vCPU at a breakpoint finds it again when it goes on.
                state.debug_stop.get_or_insert((index, exit));
                self.halt(&mut state);
                _ = self.debug_stopped.write(1);
            }
            self.changed.notify_all();
        }
    }
}

/// The vCPUs of one machine, which start out paused. Guest time passes only while they may run.
pub struct Processors {
    pub control: Arc<Control>,
    clock: Arc<Clock>,
    vcpus: Vec<Arc<Mutex<Box<dyn Vcpu>>>>,
    /// Its lock also keeps pauses and resumptions apart.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Processors {
    pub fn new(
        control: Arc<Control>,
        clock: Arc<Clock>,
        vcpus: Vec<Box<dyn Vcpu>>,
    ) -> io::Result<Self> {
        control
            .kickers
            .get_or_init(|| vcpus.iter().map(|vcpu| vcpu.kicker()).collect());
        let vcpus = vcpus
            .into_iter()
            .map(|vcpu| Arc::new(Mutex::new(vcpu)))
            .collect();
        let processors = Self {
            control,
            clock,
            vcpus,
            threads: Mutex::default(),
        };
        for (index, vcpu) in processors.vcpus.iter().cloned().enumerate() {
            let control = processors.control.clone();
            let thread = std::thread::Builder::new().name(format!("vcpu {index}"));
            processors.threads.lock().push(thread.spawn(move || {
                crate::confinement().enter(&vmm_confine::Role::vcpu());
                control.drive(index, &vcpu);
            })?);
        }
        Ok(processors)
    }

    pub fn count(&self) -> usize {
        self.vcpus.len()
    }

    /// One vCPU. This waits for as long as it runs, so pause first.
    pub fn vcpu(&self, index: usize) -> MutexGuard<'_, Box<dyn Vcpu>> {
        self.vcpus[index].lock()
    }

    pub fn is_paused(&self) -> bool {
        !self.clock.is_running()
    }

    /// Lets these vCPUs run, unless some do already.
    pub fn resume(&self, vcpus: VcpuSet) -> Result<(), engine::Error> {
        let _transition = self.threads.lock();
        if self.is_paused() {
            self.vcpus
                .iter()
                .try_for_each(|vcpu| vcpu.lock().resume())?;
            self.clock.resume();
            self.control.state.lock().wanted = vcpus;
            self.control.changed.notify_all();
        }
        Ok(())
    }

    /// Returns when every vCPU stands between two instructions.
    pub fn pause(&self) -> Result<(), engine::Error> {
        let _transition = self.threads.lock();
        let mut state = self.control.state.lock();
        self.control.halt(&mut state);
        self.control
            .changed
            .wait_while(&mut state, |state| state.running != 0);
        drop(state);
        self.clock.pause();
        self.vcpus.iter().try_for_each(|vcpu| vcpu.lock().pause())
    }

    /// The vCPU that has stopped for the debugger, and why.
    pub fn take_debug_stop(&self) -> Option<(usize, Exit)> {
        _ = self.control.debug_stopped.read();
        self.control.state.lock().debug_stop.take()
    }

    /// Ends the threads, and waits for them.
    pub fn stop(&self) {
        self.control.end(End::Quit);
        self.threads
            .lock()
            .drain(..)
            .for_each(|thread| _ = thread.join());
        self.clock.pause();
    }
}

impl Drop for Processors {
    fn drop(&mut self) {
        self.stop();
    }
}
