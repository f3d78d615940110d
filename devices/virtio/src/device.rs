//! A device's life: its thread, its activation and its faults, and its saved state.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use vmm_chipset::chipset::Chipset;
use vmm_confine::Confinement;
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use crate::common::{Common, DRIVER_OK, NEEDS_RESET, Running};
use crate::fault::Fault;
use crate::model::Model;
use crate::queue::Queue;
use crate::saved::{self, MalformedState};
use crate::session::Session;

// What wakes the thread.
const WAKEUP: u64 = 0;
const SOURCE: u64 = 1;
/// A driver can break the specification as fast as it can reset the device, and must not fill the
/// log that way.
const LOGGED_FAULTS: u64 = 10;
const CLOSE_PATIENCE: Duration = Duration::from_millis(100);

fn watch(epoll: &Epoll, descriptor: RawFd, events: EventSet, token: u64) -> io::Result<()> {
    let event = EpollEvent::new(events | EventSet::EDGE_TRIGGERED, token);
    epoll.ctl(ControlOperation::Add, descriptor, event)
}

/// A virtio device of kind `M`.
pub struct Virtio<M: ?Sized> {
    pub(crate) common: Common,
    epoll: Epoll,
    thread: Mutex<Option<JoinHandle<()>>>,
    closed: AtomicBool,
    faults: AtomicU64,
    /// What is particular to the kind.
    pub model: M,
}

impl<M: Model> Virtio<M> {
    /// Starts the device's thread. The device is paused.
    pub(crate) fn new(
        model: M,
        chipset: &Chipset,
        confinement: Confinement,
    ) -> io::Result<Arc<Self>> {
        let common = Common::new(model.queue_count(), chipset)?;
        let epoll = Epoll::new()?;
        watch(&epoll, common.wakeup.as_raw_fd(), EventSet::IN, WAKEUP)?;
        if let Some(source) = model.source() {
            watch(&epoll, source, EventSet::IN | EventSet::OUT, SOURCE)?;
        }
        let this = Arc::new(Self {
            common,
            epoll,
            thread: Mutex::new(None),
            closed: AtomicBool::new(false),
            faults: AtomicU64::new(0),
            model,
        });
        let worker = this.clone();
        let name = format!("virtio {}", this.model.name());
        let thread = std::thread::Builder::new().name(name).spawn(move || {
            confinement.enter(&worker.model.role().interrupting());
            worker.work();
        })?;
        *this.thread.lock() = Some(thread);
        Ok(this)
    }
}

impl<M: Model + ?Sized> Virtio<M> {
    /// Whether a driver has started the device.
    pub fn is_active(&self) -> bool {
        self.common.registers.lock().status & (DRIVER_OK | NEEDS_RESET) == DRIVER_OK
    }

    /// How often the driver has broken the specification.
    pub fn faults(&self) -> u64 {
        self.faults.load(Relaxed)
    }

    /// Has the device look for work, as it must after a change to its limits.
    pub fn wake(&self) {
        self.common.wake();
    }

    pub(crate) fn config_changed(&self) {
        self.common.config_changed();
    }

    /// The thread's loop.
    fn work(&self) {
        const FOREVER: i32 = -1;
        let mut source_ready = true;
        let mut events = [EpollEvent::default(); 2];
        while !self.closed.load(SeqCst) {
            let count = self.epoll.wait(FOREVER, &mut events).unwrap_or(0);
            source_ready |= events[..count].iter().any(|event| event.data() == SOURCE);
            self.serve(&mut source_ready);
        }
    }

    fn serve(&self, source_ready: &mut bool) {
        let mut running = self.common.queues.lock();
        let Some(queues) = running.as_mut() else {
            return;
        };
        if self.common.must_stop() {
            return;
        }
        let mut session = Session::begin(&self.common, queues, source_ready);
        let outcome = self.model.serve(&mut session);
        session.end();
        if let Err(fault) = outcome {
            *running = None;
            self.fail(fault);
        }
    }

    fn fail(&self, fault: Fault) {
        let count = self.faults.fetch_add(1, Relaxed) + 1;
        if count <= LOGGED_FAULTS {
            let name = self.model.name();
            let remark = if count == LOGGED_FAULTS {
                "; further faults are only counted"
            } else {
                ""
            };
            log::warn!(
                target: "vmm_devices::virtio::device",
                "the virtio {name} device needs a reset: {fault}{remark}"
            );
        }
        self.common.registers.lock().status |= NEEDS_RESET;
        self.common.config_changed();
    }

    /// Builds the queues from the registers.
    pub(crate) fn activate(&self, running: &mut Running) {
        let registers = self.common.registers.lock().clone();
        let features = registers.driver_features;
        let memory = self.common.memory.mmap();
        let queues: Result<Vec<Queue>, Fault> = registers
            .queues
            .iter()
            .map(|state| Queue::new(state, features, memory))
            .collect();
        match queues {
            Ok(queues) => {
                self.model.start(features);
                *running = Some(queues);
            }
            Err(fault) => self.fail(fault),
        }
    }

    /// Starts or stops the selected queue. Once this returns, a stopped one is not touched again
    /// (4.2.2.1).
    pub(crate) fn set_queue_ready(&self, ready: bool) {
        self.common.exclusively(|running| {
            if let Err(fault) = self.replace_selected_queue(running, ready) {
                *running = None;
                self.fail(fault);
            }
        });
    }

    fn replace_selected_queue(&self, running: &mut Running, ready: bool) -> Result<(), Fault> {
        let mut registers = self.common.registers.lock();
        let index = registers.queue_select as usize;
        let features = registers.driver_features;
        let Some(state) = registers.queues.get_mut(index) else {
            return Ok(());
        };
        if state.ready == ready {
            return Ok(());
        }
        state.ready = ready;
        state.next_available = 0;
        state.next_used = 0;
        if let Some(queues) = running {
            queues[index] = Queue::new(state, features, self.common.memory.mmap())?;
        }
        Ok(())
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.common.set_paused(true);
        self.model.close();
        // Once the thread has gone, a TAP device is free for the next machine. One stuck on a slow
        // disk is left behind.
        let is_idle = self.common.queues.try_lock_for(CLOSE_PATIENCE).is_some();
        let thread = self.thread.lock().take();
        if is_idle && let Some(thread) = thread {
            _ = thread.join();
        }
    }

    pub(crate) fn save(&self) -> saved::Virtio {
        self.common.exclusively(|running| {
            let mut registers = self.common.registers.lock().clone();
            if let Some(queues) = running {
                for (queue, state) in queues.iter().zip(&mut registers.queues) {
                    queue.save_position(state);
                }
            }
            saved::Virtio {
                kind: self.model.device_id(),
                registers,
                model: self.model.save(),
            }
        })
    }

    /// The thread looks at every queue when it resumes, so a notification that was not yet served
    /// is not lost.
    pub(crate) fn restore(&self, state: &saved::Virtio) -> Result<(), MalformedState> {
        self.common
            .exclusively(|running| -> Result<(), MalformedState> {
                self.model.restore(&state.model)?;
                *running = None;
                *self.common.registers.lock() = state.registers.clone();
                if self.is_active() {
                    self.activate(running);
                }
                Ok(())
            })?;
        self.common.refresh_mirror();
        Ok(())
    }
}
