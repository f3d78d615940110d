//! What a model works with while it serves its queues.

use vmm_memory::{GuestMemory, Memory};

use crate::common::{Cause, Common};
use crate::fault::Fault;
use crate::features::has_feature;
use crate::limiter::Limiter;
use crate::queue::{Chain, Queue};

/// What a [`Model`](crate::Model) works with during one call of [`serve`](crate::Model::serve).
pub struct Session<'m> {
    /// The guest's memory.
    pub memory: &'m Memory,
    /// The queues.
    pub queues: &'m mut [Queue],
    /// The features that the driver accepted.
    pub features: u64,
    /// Whether the model's [source](crate::Model::source) may be readable. The model clears this
    /// when a read would block.
    pub source_ready: &'m mut bool,
    common: &'m Common,
    deadline: Option<u64>,
}

impl<'m> Session<'m> {
    pub(crate) fn begin(
        common: &'m Common,
        queues: &'m mut [Queue],
        source_ready: &'m mut bool,
    ) -> Self {
        Self {
            memory: &common.memory,
            queues,
            features: common.registers.lock().driver_features,
            source_ready,
            common,
            deadline: None,
        }
    }

    pub(crate) fn end(mut self) {
        self.announce();
        if self.deadline.is_some() {
            self.common.timer.set(self.deadline);
        }
    }

    /// The guest's clock.
    pub fn now(&self) -> u64 {
        self.common.clock.now()
    }

    /// Whether the driver accepted a feature.
    pub fn has(&self, feature: u32) -> bool {
        has_feature(self.features, feature)
    }

    /// Guest memory as the queues take it.
    pub fn mmap(&self) -> &'m GuestMemory {
        self.memory.mmap()
    }

    /// Asks to be served again at a time on the guest's clock.
    pub fn wake_at(&mut self, time: u64) {
        self.deadline = Some(self.deadline.map_or(time, |earlier| earlier.min(time)));
    }

    /// Asks to be served again after so many nanoseconds.
    pub fn wake_after(&mut self, delay: u64) {
        self.wake_at(self.now().saturating_add(delay));
    }

    /// Asks to be served again at once.
    pub fn again(&self) {
        self.common.wake();
    }

    /// Whether the limiter lets a request pass. If not, the model is served again when it does.
    pub fn admits(&mut self, limiter: &Limiter) -> bool {
        let Some(time) = limiter.blocked_until(self.now()) else {
            return true;
        };
        self.wake_at(time);
        false
    }

    /// The next request in a queue, unless the device is being paused or reset.
    pub fn pop(&mut self, queue: usize) -> Result<Option<Chain<'m>>, Fault> {
        if self.common.must_stop() {
            return Ok(None);
        }
        let memory = self.mmap();
        match self.queues.get_mut(queue) {
            Some(queue) => queue.pop(memory),
            None => Ok(None),
        }
    }

    /// Like [`pop`](Self::pop), if the limiter lets the request pass.
    pub fn pop_limited(
        &mut self,
        queue: usize,
        limiter: &Limiter,
    ) -> Result<Option<Chain<'m>>, Fault> {
        let Some(chain) = self.pop(queue)? else {
            return Ok(None);
        };
        if !self.admits(limiter) {
            self.queues[queue].unpop(1);
            return Ok(None);
        }
        Ok(Some(chain))
    }

    /// Returns a request to the driver, with the number of bytes written to it.
    pub fn complete(&mut self, queue: usize, head: u16, written: usize) -> Result<(), Fault> {
        self.queues[queue].complete(self.memory.mmap(), head, written)
    }

    /// Interrupts the driver for what has been completed, if it wants that. The end of the session
    /// does so too.
    pub fn announce(&mut self) {
        for (index, queue) in self.queues.iter_mut().enumerate() {
            if queue.wants_interrupt(self.memory.mmap()) {
                self.common.interrupt(Cause::Queue(index));
            }
        }
    }

    /// Tells the driver that the configuration space has changed.
    pub fn config_changed(&self) {
        self.common.config_changed();
    }

    /// Says that the configuration space has changed as the driver asked, which is no cause for an
    /// interrupt.
    pub fn config_updated(&self) {
        self.common.next_generation();
    }
}
