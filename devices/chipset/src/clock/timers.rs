//! The guest's one clock, and the timers that follow it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use vmm_confine::{Confinement, Role};

use super::arithmetic::SECOND;

/// The shortest period of a repeating timer. A guest that asks for less would keep a host core
/// busy.
pub(crate) const MIN_PERIOD: u64 = 100_000;

const NEVER: u64 = u64::MAX;
/// About 292 years, which leaves room to add a delay to any time.
const LATEST: u64 = NEVER / 2;

fn nanoseconds(duration: Duration) -> u64 {
    duration
        .as_secs()
        .wrapping_mul(SECOND)
        .wrapping_add(duration.subsec_nanos().into())
}

struct Slot {
    deadline: u64,
    callback: Arc<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Timers {
    slots: Vec<Option<Slot>>,
    /// When the thread will next look at the slots by itself.
    wake_at: u64,
    thread_started: bool,
    firing: bool,
    closed: bool,
}

impl Timers {
    fn earliest(&mut self) -> Option<&mut Slot> {
        self.slots
            .iter_mut()
            .flatten()
            .filter(|slot| slot.deadline != NEVER)
            .min_by_key(|slot| slot.deadline)
    }
}

/// What came of a look at the timers.
enum Turn {
    Fired,
    /// No timer is due before this time.
    IdleUntil(u64),
}

struct Shared {
    origin: Instant,
    /// What to add to the host's time since `origin`.
    offset: AtomicU64,
    /// The time at which the clock stands, or `NEVER` while it runs.
    frozen: AtomicU64,
    timers: Mutex<Timers>,
    changed: Condvar,
    confinement: Confinement,
}

impl Shared {
    #[inline]
    fn now(&self) -> u64 {
        match self.frozen.load(Acquire) {
            NEVER => nanoseconds(self.origin.elapsed()).wrapping_add(self.offset.load(Acquire)),
            frozen => frozen,
        }
    }

    fn is_running(&self) -> bool {
        self.frozen.load(Acquire) == NEVER
    }

    fn run_from(&self, time: u64) {
        let elapsed = nanoseconds(self.origin.elapsed());
        self.offset.store(time.wrapping_sub(elapsed), Release);
        self.frozen.store(NEVER, Release);
    }

    /// Runs the earliest timer if it is due at `now`.
    fn fire_one(&self, timers: &mut MutexGuard<Timers>, now: u64) -> Turn {
        let Some(slot) = timers.earliest() else {
            return Turn::IdleUntil(NEVER);
        };
        if slot.deadline > now {
            return Turn::IdleUntil(slot.deadline);
        }
        slot.deadline = NEVER;
        let callback = slot.callback.clone();
        timers.firing = true;
        MutexGuard::unlocked(timers, move || callback());
        timers.firing = false;
        self.changed.notify_all();
        Turn::Fired
    }

    fn serve(&self) {
        let mut timers = self.timers.lock();
        while !timers.closed {
            timers.wake_at = 0;
            let now = self.now();
            let turn = if self.is_running() {
                self.fire_one(&mut timers, now)
            } else {
                Turn::IdleUntil(NEVER)
            };
            let Turn::IdleUntil(deadline) = turn else {
                continue;
            };
            timers.wake_at = deadline;
            if deadline == NEVER {
                self.changed.wait(&mut timers);
            } else {
                let delay = Duration::from_nanos(deadline - now);
                self.changed.wait_for(&mut timers, delay);
            }
        }
    }
}

/// Nanoseconds of guest time. It follows the host's monotonic clock while it runs.
pub struct Clock(Arc<Shared>);

impl Clock {
    /// A clock that is paused at zero. The thread that runs its timers enters `confinement`.
    pub fn new(confinement: Confinement) -> Arc<Self> {
        Arc::new(Self(Arc::new(Shared {
            origin: Instant::now(),
            offset: AtomicU64::new(0),
            frozen: AtomicU64::new(0),
            timers: Mutex::default(),
            changed: Condvar::new(),
            confinement,
        })))
    }

    /// The time.
    #[inline]
    pub fn now(&self) -> u64 {
        self.0.now()
    }

    /// The Unix time, in nanoseconds, at which a clock that had never paused would have read zero.
    pub fn wall_origin(&self) -> u64 {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, nanoseconds)
            .saturating_sub(self.now())
    }

    /// Whether time passes.
    pub fn is_running(&self) -> bool {
        self.0.is_running()
    }

    /// Stops time. On return no timer's callback is running, and none will run until the clock
    /// does.
    pub fn pause(&self) {
        let mut timers = self.0.timers.lock();
        self.0.frozen.store(self.now(), Release);
        self.0
            .changed
            .wait_while(&mut timers, |timers| timers.firing);
    }

    /// Lets time go on from where it stands.
    pub fn resume(&self) {
        let _timers = self.0.timers.lock();
        if !self.is_running() {
            self.0.run_from(self.now());
            self.0.changed.notify_all();
        }
    }

    /// Sets the time, and leaves the clock running or paused. Times beyond 292 years count as that.
    pub fn set(&self, time: u64) {
        let time = time.min(LATEST);
        let _timers = self.0.timers.lock();
        if self.is_running() {
            self.0.run_from(time);
        } else {
            self.0.frozen.store(time, Release);
        }
        self.0.changed.notify_all();
    }

    /// Simulates `duration` on a paused clock: each timer that falls due runs on this thread, at
    /// its deadline.
    pub fn advance(&self, duration: u64) {
        let end = self.now().saturating_add(duration).min(LATEST);
        let mut timers = self.0.timers.lock();
        while self.now() < end || timers.earliest().is_some_and(|slot| slot.deadline <= end) {
            let turn = self.0.fire_one(&mut timers, self.now());
            if let Turn::IdleUntil(next) = turn {
                self.0.frozen.store(next.min(end), Release);
            }
        }
    }

    /// A timer that is not armed. `callback` runs on the clock's thread and must not block.
    pub fn timer(&self, callback: impl Fn() + Send + Sync + 'static) -> Timer {
        let slots = &mut self.0.timers.lock().slots;
        slots.push(Some(Slot {
            deadline: NEVER,
            callback: Arc::new(callback),
        }));
        Timer {
            shared: self.0.clone(),
            index: slots.len() - 1,
        }
    }

    /// A timer that calls a method of the device that owns it.
    pub(crate) fn timer_for<T: Send + Sync + 'static>(
        &self,
        device: &Weak<T>,
        method: fn(&T),
    ) -> Timer {
        let device = device.clone();
        self.timer(move || {
            if let Some(device) = device.upgrade() {
                method(&device);
            }
        })
    }
}

impl Drop for Clock {
    fn drop(&mut self) {
        self.0.timers.lock().closed = true;
        self.0.changed.notify_all();
    }
}

/// A one-shot timer on a [`Clock`].
pub struct Timer {
    shared: Arc<Shared>,
    index: usize,
}

impl Timer {
    /// Replaces the deadline. `None` disarms the timer, though a callback that has begun still
    /// finishes.
    pub fn set(&self, deadline: Option<u64>) {
        let deadline = deadline.unwrap_or(NEVER);
        let mut timers = self.shared.timers.lock();
        if let Some(slot) = &mut timers.slots[self.index] {
            slot.deadline = deadline;
        }
        if deadline < timers.wake_at {
            self.shared.changed.notify_all();
        }
        // Many guests on KVM never arm a timer of ours. If the host is out of threads, the next
        // call tries again.
        if deadline != NEVER && !timers.thread_started {
            let shared = self.shared.clone();
            let thread = std::thread::Builder::new().name("timers".into());
            let started = thread.spawn(move || {
                shared.confinement.enter(&Role::worker().interrupting());
                shared.serve();
            });
            timers.thread_started = started.is_ok();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // The callback is dropped outside the lock, since what it holds may own a timer too.
        let slot = self.shared.timers.lock().slots[self.index].take();
        drop(slot);
    }
}
