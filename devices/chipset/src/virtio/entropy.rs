//! The entropy device (5.4).

use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use super::{Fault, Limiter, Limits, Model, Session, Traffic};
use crate::{random, saved};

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
    fn kind(&self) -> u32 {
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
        while let Some(mut chain) = session.pop_limited(0, &self.limiter)? {
            let mut bytes = vec![0; chain.writable.len().min(MOST_BYTES)];
            let outcome = random::fill(&mut bytes).map(|()| bytes.len());
            self.traffic.count(&outcome);
            let size = outcome.unwrap_or(0);
            chain.writable.write(&bytes[..size])?;
            self.limiter.charge(size, session.now());
            session.complete(0, chain.head, size)?;
        }
        Ok(())
    }

    fn save(&self) -> saved::Model {
        Limiter::save_all(&[&self.limiter])
    }

    fn restore(&self, state: &saved::Model) {
        Limiter::restore_all(&[&self.limiter], state);
    }
}
