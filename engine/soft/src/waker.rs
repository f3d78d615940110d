//! How other threads get a vCPU's attention, whether it runs or sleeps.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Condvar, Mutex};
use vmm_emulator::Attention;
use vmm_engine::Kick;

pub struct Waker {
    pub attention: Arc<Attention>,
    kicked: AtomicBool,
    bed: Mutex<()>,
    alarm: Condvar,
}

impl Waker {
    pub fn new() -> io::Result<Arc<Self>> {
        let attention = Attention::new()?;
        Ok(Arc::new(Self {
            attention,
            kicked: false.into(),
            bed: Mutex::new(()),
            alarm: Condvar::new(),
        }))
    }

    /// Makes the vCPU look at its mail and its APIC.
    pub fn wake(&self) {
        self.attention.raise();
        drop(self.bed.lock());
        self.alarm.notify_one();
    }

    /// Sleeps until the attention flag is raised.
    pub fn sleep(&self) {
        let mut bed = self.bed.lock();
        self.alarm
            .wait_while(&mut bed, |()| !self.attention.is_raised());
    }

    pub fn take_kick(&self) -> bool {
        self.kicked.load(SeqCst) && self.kicked.swap(false, SeqCst)
    }
}

impl Kick for Waker {
    fn kick(&self) {
        self.kicked.store(true, SeqCst);
        self.wake();
    }
}
