//! A device's life: its thread, its activation and reset, its interrupts, and its saved state.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use vmm_confine::Confinement;
use vmm_memory::{GuestMemory, Memory};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::mirror::Mirror;
use crate::registers::{CONFIG_INTERRUPT, DRIVER_OK, NEEDS_RESET, QUEUE_INTERRUPT};
use crate::saved::{self, VirtioRegisters};
use crate::{Chain, Fault, Limiter, MalformedState, Model, Queue};
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::{Clock, Timer};
use vmm_chipset::interrupts::Line;
use vmm_chipset::pci::Function;

const DOORBELL: u64 = 0;
const SOURCE: u64 = 1;
/// A driver can break the specification as fast as it can reset the device, and must not fill the log that way.
const LOGGED_FAULTS: u64 = 10;
const CLOSE_PATIENCE: Duration = Duration::from_millis(100);

/// How the transport interrupts the guest.
pub(crate) enum Wire {
    Edge(Line),
    Pci(Arc<Function>),
}

/// The part of a device that does not depend on its kind. `queues` is locked before `registers`.
pub(crate) struct Core {
    pub registers: Mutex<VirtioRegisters>,
    /// The queues of a device that is running. The thread holds the lock while it works.
    queues: Mutex<Option<Vec<Queue>>>,
    /// How many others want that lock, which the thread then gives up after the request at hand.
    waiters: AtomicU32,
    paused: AtomicBool,
    closed: AtomicBool,
    faults: AtomicU64,
    /// One event serves all queues. It is edge-triggered and never read.
    pub doorbell: Arc<EventFd>,
    epoll: Epoll,
    thread: Mutex<Option<JoinHandle<()>>>,
    timer: Timer,
    pub wire: OnceLock<Wire>,
    pub mirror: OnceLock<Mirror>,
    memory: Arc<Memory>,
    clock: Arc<Clock>,
}

impl Core {
    pub fn wake(&self) {
        _ = self.doorbell.write(1);
    }

    fn interrupt(&self, cause: u8, vector_of: impl FnOnce(&VirtioRegisters) -> u16) {
        let mut registers = self.registers.lock();
        match self.wire.get() {
            Some(Wire::Edge(line)) => {
                registers.interrupt_status |= cause;
                self.mirror
                    .get()
                    .inspect(|mirror| mirror.show_interrupts(registers.interrupt_status));
                drop(registers);
                line.pulse();
            }
            Some(Wire::Pci(function)) => {
                let by_message = function.signal(vector_of(&registers))
                    == vmm_chipset::pci::Signalled::ByMessage;
                if !by_message || cause == CONFIG_INTERRUPT {
                    registers.interrupt_status |= cause;
                    function.set_intx(true);
                }
            }
            None => {}
        }
    }

    /// Clears causes of the interrupt, and returns all that there were.
    pub fn acknowledge(&self, causes: u8) -> u8 {
        let mut registers = self.registers.lock();
        let before = registers.interrupt_status;
        registers.interrupt_status &= !causes;
        self.mirror
            .get()
            .inspect(|mirror| mirror.show_interrupts(registers.interrupt_status));
        if let Some(Wire::Pci(function)) = self.wire.get() {
            function.set_intx(registers.interrupt_status != 0);
        }
        before
    }

    pub fn refresh_mirror(&self) {
        self.mirror.get().inspect(|mirror| mirror.refresh());
    }

    /// Returns whether a driver has started the device.
    fn next_generation(&self) -> bool {
        let mut registers = self.registers.lock();
        registers.config_generation = registers.config_generation.wrapping_add(1);
        let has_driver = registers.status & DRIVER_OK != 0;
        drop(registers);
        self.refresh_mirror();
        has_driver
    }

    fn config_changed(&self) {
        if self.next_generation() {
            self.interrupt(CONFIG_INTERRUPT, |registers| registers.config_vector);
        }
    }

    fn must_stop(&self) -> bool {
        self.waiters.load(SeqCst) != 0 || self.paused.load(SeqCst)
    }

    /// Runs `action` between two requests.
    pub fn exclusively<T>(&self, action: impl FnOnce(&mut Option<Vec<Queue>>) -> T) -> T {
        self.waiters.fetch_add(1, SeqCst);
        let result = action(&mut self.queues.lock());
        self.waiters.fetch_sub(1, SeqCst);
        self.wake();
        result
    }
}

/// What a [`Model`] works with during one call of [`serve`](Model::serve).
pub struct Session<'m> {
    /// The guest's memory.
    pub memory: &'m Memory,
    /// The queues.
    pub queues: &'m mut [Queue],
    /// The features that the driver accepted.
    pub features: u64,
    /// Whether [`Model::source`] may be readable. The model clears this when a read would block.
    pub source_ready: &'m mut bool,
    core: &'m Core,
    deadline: Option<u64>,
}

impl<'m> Session<'m> {
    /// The guest's clock.
    pub fn now(&self) -> u64 {
        self.core.clock.now()
    }

    /// Whether the driver accepted a feature.
    pub fn has(&self, feature: u32) -> bool {
        self.features >> feature & 1 != 0
    }

    /// Guest memory as the queues take it.
    pub fn mmap(&self) -> &'m GuestMemory {
        self.memory.mmap()
    }

    /// Asks to be served again at a time on the guest's clock.
    pub fn wake_at(&mut self, time: u64) {
        self.deadline = Some(self.deadline.map_or(time, |earlier| earlier.min(time)));
    }

    /// Asks to be served again at once.
    pub fn again(&self) {
        self.core.wake();
    }

    /// Whether the limiter lets a request pass. If not, the model is served again when it does.
    pub fn admits(&mut self, limiter: &Limiter) -> bool {
        limiter
            .blocked_until(self.now())
            .map(|time| self.wake_at(time))
            .is_none()
    }

    /// The next request in a queue, unless the device is being paused or reset.
    pub fn pop(&mut self, queue: usize) -> Result<Option<Chain<'m>>, Fault> {
        let memory = self.mmap();
        self.queues
            .get_mut(queue)
            .filter(|_| !self.core.must_stop())
            .map_or(Ok(None), |queue| queue.pop(memory))
    }

    /// Like [`pop`](Self::pop), if the limiter lets the request pass.
    pub fn pop_limited(
        &mut self,
        queue: usize,
        limiter: &Limiter,
    ) -> Result<Option<Chain<'m>>, Fault> {
        match self.pop(queue)? {
            Some(_) if !self.admits(limiter) => {
                self.queues[queue].unpop(1);
                Ok(None)
            }
            chain => Ok(chain),
        }
    }

    /// Returns a request to the driver, with the number of bytes written to it.
    pub fn complete(&mut self, queue: usize, head: u16, written: usize) -> Result<(), Fault> {
        self.queues[queue].complete(self.memory.mmap(), head, written)
    }

    /// Interrupts the driver for what has been completed, if it wants that. The end of the session does so too.
    pub fn announce(&mut self) {
        for (index, queue) in self.queues.iter_mut().enumerate() {
            if queue.wants_interrupt(self.memory.mmap()) {
                self.core
                    .interrupt(QUEUE_INTERRUPT, |registers| registers.queues[index].vector);
            }
        }
    }

    /// Tells the driver that the configuration space has changed.
    pub fn config_changed(&self) {
        self.core.config_changed();
    }

    /// Says that the configuration space has changed as the driver asked, which is no cause for an interrupt.
    pub fn config_updated(&self) {
        self.core.next_generation();
    }
}

/// A virtio device of kind `M`.
pub struct Virtio<M: ?Sized> {
    pub(crate) core: Core,
    /// What is particular to the kind.
    pub model: M,
}

impl<M: Model> Virtio<M> {
    pub(crate) fn new(
        model: M,
        chipset: &Chipset,
        confinement: Confinement,
    ) -> io::Result<Arc<Self>> {
        let (doorbell, epoll) = (
            Arc::new(EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?),
            Epoll::new()?,
        );
        let source = model
            .source()
            .map(|fd| (fd, EventSet::IN | EventSet::OUT, SOURCE));
        for (fd, events, token) in [(doorbell.as_raw_fd(), EventSet::IN, DOORBELL)]
            .into_iter()
            .chain(source)
        {
            epoll.ctl(
                ControlOperation::Add,
                fd,
                EpollEvent::new(EventSet::EDGE_TRIGGERED | events, token),
            )?;
        }
        let alarm = doorbell.clone();
        let core = Core {
            registers: Mutex::new(VirtioRegisters::reset(model.queue_count())),
            queues: Mutex::new(None),
            waiters: 0.into(),
            paused: true.into(),
            closed: false.into(),
            faults: 0.into(),
            doorbell,
            epoll,
            thread: Mutex::new(None),
            timer: chipset.clock.timer(move || _ = alarm.write(1)),
            wire: OnceLock::new(),
            mirror: OnceLock::new(),
            memory: chipset.memory.clone(),
            clock: chipset.clock.clone(),
        };
        let this = Arc::new(Self { core, model });
        let worker = this.clone();
        let thread = std::thread::Builder::new().name(format!("virtio {}", this.model.name()));
        *this.core.thread.lock() = Some(thread.spawn(move || {
            confinement.enter(&worker.model.role());
            worker.work();
        })?);
        Ok(this)
    }
}

impl<M: Model + ?Sized> Virtio<M> {
    /// Whether a driver has started the device.
    pub fn is_active(&self) -> bool {
        self.core.registers.lock().status & (DRIVER_OK | NEEDS_RESET) == DRIVER_OK
    }

    /// How often the driver has broken the specification.
    pub fn faults(&self) -> u64 {
        self.core.faults.load(Relaxed)
    }

    /// Has the device look for work, as it must after a change to its limits.
    pub fn wake(&self) {
        self.core.wake();
    }

    pub(crate) fn config_changed(&self) {
        self.core.config_changed();
    }

    fn work(&self) {
        let (core, mut source_ready) = (&self.core, true);
        let mut events = [EpollEvent::default(); 2];
        while !core.closed.load(SeqCst) {
            let count = core.epoll.wait(-1, &mut events).unwrap_or(0);
            source_ready |= events[..count].iter().any(|event| event.data() == SOURCE);
            let mut running = core.queues.lock();
            let Some(queues) = running.as_mut().filter(|_| !core.must_stop()) else {
                continue;
            };
            let features = core.registers.lock().driver_features;
            let mut session = Session {
                memory: &core.memory,
                queues,
                features,
                source_ready: &mut source_ready,
                core,
                deadline: None,
            };
            let outcome = self.model.serve(&mut session);
            session.announce();
            if session.deadline.is_some() {
                core.timer.set(session.deadline);
            }
            if let Err(fault) = outcome {
                *running = None;
                self.fail(&fault);
            }
        }
    }

    fn fail(&self, fault: &Fault) {
        let count = self.core.faults.fetch_add(1, Relaxed) + 1;
        if count <= LOGGED_FAULTS {
            let remark = if count == LOGGED_FAULTS {
                "; further faults are only counted"
            } else {
                ""
            };
            log::warn!(
                "the virtio {} device needs a reset: {fault}{remark}",
                self.model.name()
            );
        }
        self.core.registers.lock().status |= NEEDS_RESET;
        self.core.config_changed();
    }

    /// Builds the queues from the registers.
    pub(crate) fn activate(&self, running: &mut Option<Vec<Queue>>) {
        let registers = self.core.registers.lock().clone();
        let queue = |state| Queue::new(state, registers.driver_features, self.core.memory.mmap());
        match registers.queues.iter().map(queue).collect() {
            Ok(queues) => {
                self.model.start(registers.driver_features);
                *running = Some(queues);
            }
            Err(fault) => self.fail(&fault),
        }
    }

    /// Starts or stops the selected queue. Once this returns, a stopped one is not touched again (4.2.2.1).
    pub(crate) fn set_queue_ready(&self, ready: bool) {
        self.core.exclusively(|running| {
            let mut registers = self.core.registers.lock();
            let (index, features) = (registers.queue_select as usize, registers.driver_features);
            let Some(state) = registers
                .queues
                .get_mut(index)
                .filter(|state| state.ready != ready)
            else {
                return;
            };
            (state.ready, state.next_available, state.next_used) = (ready, 0, 0);
            let Some(queues) = running else { return };
            match Queue::new(state, features, self.core.memory.mmap()) {
                Ok(queue) => queues[index] = queue,
                Err(fault) => {
                    drop(registers);
                    *running = None;
                    self.fail(&fault);
                }
            }
        });
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.core.paused.store(paused, SeqCst);
        self.core.wake();
    }

    pub(crate) fn close(&self) {
        self.core.closed.store(true, SeqCst);
        self.set_paused(true);
        self.model.close();
        // Once the thread has gone, a TAP device is free for the next machine. One stuck on a slow disk is left behind.
        let is_idle = self.core.queues.try_lock_for(CLOSE_PATIENCE).is_some();
        _ = self
            .core
            .thread
            .lock()
            .take()
            .filter(|_| is_idle)
            .map(JoinHandle::join);
    }

    pub(crate) fn save(&self) -> saved::Virtio {
        self.core.exclusively(|running| {
            let mut registers = self.core.registers.lock().clone();
            running
                .iter()
                .flatten()
                .zip(&mut registers.queues)
                .for_each(|(queue, state)| queue.save_position(state));
            saved::Virtio {
                kind: self.model.kind(),
                registers,
                model: self.model.save(),
            }
        })
    }

    /// The thread looks at every queue when it resumes, so a notification that was not yet served is not lost.
    pub(crate) fn restore(&self, state: &saved::Virtio) -> Result<(), MalformedState> {
        self.core.exclusively(|running| {
            self.model.restore(&state.model)?;
            *running = None;
            *self.core.registers.lock() = state.registers.clone();
            if self.is_active() {
                self.activate(running);
            }
            Ok::<(), MalformedState>(())
        })?;
        self.core.refresh_mirror();
        Ok(())
    }
}
