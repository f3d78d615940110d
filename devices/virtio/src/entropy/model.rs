//! What the device does with its queues.

use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use super::saved;
use crate::{Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session, Traffic};
use vmm_chipset::random;

const REQUESTS: usize = 0;
/// A larger buffer is filled only this far.
const MOST_BYTES: usize = 64 << 10;

/// The host's random numbers.
pub struct Entropy {
    /// Limits requests.
    pub limiter: Limiter,
    /// Requests so far.
    pub traffic: Traffic,
}

impl Entropy {
    /// A device with these limits.
    pub fn new(limits: Limits) -> Self {
        Self {
            limiter: Limiter::new(limits),
            traffic: Traffic::default(),
        }
    }
}

impl Model for Entropy {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_RNG
    }

    fn name(&self) -> &'static str {
        "entropy"
    }

    fn features(&self) -> u64 {
        0
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        Vec::new()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop_limited(REQUESTS, &self.limiter)? {
            let mut bytes = vec![0; chain.writable.len().min(MOST_BYTES)];
            let outcome = random::fill(&mut bytes).map(|()| bytes.len());
            self.traffic.count(&outcome);
            let size = outcome.unwrap_or(0);
            chain.writable.write(&bytes[..size])?;
            self.limiter.charge(size, session.now());
            session.complete(REQUESTS, chain.head, size)?;
        }
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("requests", &self.traffic.requests),
            Counter::read("bytes", &self.traffic.bytes),
            Counter::read("failures", &self.traffic.failures),
            Counter::read("throttled", &self.limiter.throttled),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [self.limiter.save()],
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let [limiter] = state.limiters;
        self.limiter.restore(limiter);
        Ok(())
    }
}
