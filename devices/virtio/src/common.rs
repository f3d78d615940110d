//! The part of a device that does not depend on its kind: its registers, its interrupts, and the
//! lock that keeps others out while its thread works.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::{Clock, Timer};
use vmm_chipset::interrupts::Line;
use vmm_chipset::pci::{Function, Signalled};
use vmm_memory::Memory;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::queue::{MAX_SIZE, Queue};
use crate::saved::{self, VirtioRegisters};

// The bits of the device status (2.1).
pub const DRIVER_OK: u8 = 4;
pub const FEATURES_OK: u8 = 8;
pub const NEEDS_RESET: u8 = 64;

// The bits of the interrupt status.
const QUEUE_INTERRUPT: u8 = 1;
const CONFIG_INTERRUPT: u8 = 2;
pub const ALL_INTERRUPTS: u8 = u8::MAX;

pub const NO_VECTOR: u16 = 0xffff;

impl VirtioRegisters {
    pub(crate) fn reset(queue_count: u8) -> Self {
        let queue = saved::Queue {
            size: MAX_SIZE,
            vector: NO_VECTOR,
            ..saved::Queue::default()
        };
        Self {
            queues: vec![queue; queue_count.into()],
            config_vector: NO_VECTOR,
            ..Self::default()
        }
    }
}

/// Why the device interrupts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The queue with this index has used buffers.
    Queue(usize),
    ConfigChange,
}

impl Cause {
    fn status_bit(self) -> u8 {
        match self {
            Self::Queue(_) => QUEUE_INTERRUPT,
            Self::ConfigChange => CONFIG_INTERRUPT,
        }
    }

    fn vector(self, registers: &VirtioRegisters) -> u16 {
        match self {
            Self::Queue(index) => registers.queues[index].vector,
            Self::ConfigChange => registers.config_vector,
        }
    }
}

/// How the transport interrupts the guest.
pub enum Wire {
    Edge(Line),
    Pci(Arc<Function>),
}

/// A copy of the registers that a transport keeps, and that has to follow them.
pub trait Mirror: Send + Sync {
    /// The caller holds the lock of the device's registers.
    fn show_interrupts(&self, status: u8);
    /// Copies everything. The caller holds neither the lock of the device's registers nor one of
    /// its model's.
    fn refresh(&self);
}

/// The queues of a device that a driver has started, and that has not failed.
pub type Running = Option<Vec<Queue>>;

/// `queues` is locked before `registers`.
pub struct Common {
    pub registers: Mutex<VirtioRegisters>,
    /// The thread holds the lock while it works.
    pub queues: Mutex<Running>,
    /// How many others want that lock, which the thread then gives up after the request at hand.
    waiters: AtomicU32,
    paused: AtomicBool,
    /// Wakes the thread, for any queue. It is edge-triggered and never read.
    pub wakeup: Arc<EventFd>,
    /// Signals `wakeup`.
    pub timer: Timer,
    pub wire: OnceLock<Wire>,
    pub mirror: OnceLock<Box<dyn Mirror>>,
    pub memory: Arc<Memory>,
    pub clock: Arc<Clock>,
}

impl Common {
    /// It is paused.
    pub fn new(queue_count: u8, chipset: &Chipset) -> io::Result<Self> {
        let wakeup = Arc::new(EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?);
        let alarm = wakeup.clone();
        Ok(Self {
            registers: Mutex::new(VirtioRegisters::reset(queue_count)),
            queues: Mutex::new(None),
            waiters: AtomicU32::new(0),
            paused: AtomicBool::new(true),
            wakeup,
            timer: chipset.clock.timer(move || _ = alarm.write(1)),
            wire: OnceLock::new(),
            mirror: OnceLock::new(),
            memory: chipset.memory.clone(),
            clock: chipset.clock.clone(),
        })
    }

    pub fn wake(&self) {
        _ = self.wakeup.write(1);
    }

    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, SeqCst);
        self.wake();
    }

    /// Whether the thread is to take no further request.
    pub fn must_stop(&self) -> bool {
        self.waiters.load(SeqCst) != 0 || self.paused.load(SeqCst)
    }

    /// Runs `action` between two requests.
    pub fn exclusively<T>(&self, action: impl FnOnce(&mut Running) -> T) -> T {
        self.waiters.fetch_add(1, SeqCst);
        let result = action(&mut self.queues.lock());
        self.waiters.fetch_sub(1, SeqCst);
        self.wake();
        result
    }

    pub fn interrupt(&self, cause: Cause) {
        let mut registers = self.registers.lock();
        match self.wire.get() {
            Some(Wire::Edge(line)) => {
                registers.interrupt_status |= cause.status_bit();
                self.show_interrupts(&registers);
                drop(registers);
                line.pulse();
            }
            Some(Wire::Pci(function)) => {
                let signalled = function.signal(cause.vector(&registers));
                if signalled == Signalled::MsixIsOff || cause == Cause::ConfigChange {
                    registers.interrupt_status |= cause.status_bit();
                    function.set_intx(true);
                }
            }
            None => {}
        }
    }

    /// Clears bits of the interrupt status, and returns all that there were.
    pub fn acknowledge(&self, bits: u8) -> u8 {
        let mut registers = self.registers.lock();
        let before = registers.interrupt_status;
        registers.interrupt_status &= !bits;
        self.show_interrupts(&registers);
        if let Some(Wire::Pci(function)) = self.wire.get() {
            function.set_intx(registers.interrupt_status != 0);
        }
        before
    }

    fn show_interrupts(&self, registers: &VirtioRegisters) {
        if let Some(mirror) = self.mirror.get() {
            mirror.show_interrupts(registers.interrupt_status);
        }
    }

    pub fn refresh_mirror(&self) {
        if let Some(mirror) = self.mirror.get() {
            mirror.refresh();
        }
    }

    /// Counts a change of the configuration space, and returns the device status at that moment.
    pub fn next_generation(&self) -> u8 {
        let mut registers = self.registers.lock();
        registers.config_generation = registers.config_generation.wrapping_add(1);
        let status = registers.status;
        drop(registers);
        self.refresh_mirror();
        status
    }

    pub fn config_changed(&self) {
        let status = self.next_generation();
        if status & DRIVER_OK != 0 {
            self.interrupt(Cause::ConfigChange);
        }
    }
}
