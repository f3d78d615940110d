//! Token buckets on the guest's clock.
//!
//! A request passes while each bucket holds a token, and is charged afterwards, into debt if need be. So a request
//! larger than a bucket passes, and the rate still holds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::saved::{self, Bucket};
use vmm_chipset::clock::scale_up;

/// One bucket. A `size` or `refill_time_ms` of zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate {
    /// The tokens that the bucket holds.
    pub size: u64,
    /// Further tokens that are there at the start, and never come back.
    pub one_time_burst: u64,
    /// How long an empty bucket takes to fill.
    pub refill_time_ms: u64,
}

/// The buckets to set. One that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// A token is a byte.
    pub bandwidth: Option<Rate>,
    /// A token is a request.
    pub ops: Option<Rate>,
}

impl Bucket {
    fn time_for(&self, tokens: u64) -> u64 {
        scale_up(tokens, self.refill_time, self.size.max(1))
    }

    fn next_token(&self) -> u64 {
        if self.burst != 0 {
            0
        } else {
            self.full_at
                .saturating_add(self.time_for(1))
                .saturating_sub(self.refill_time)
        }
    }

    fn charge(&mut self, tokens: u64, now: u64) {
        let from_burst = tokens.min(self.burst);
        self.burst -= from_burst;
        self.full_at = self
            .full_at
            .max(now)
            .saturating_add(self.time_for(tokens - from_burst));
    }
}

/// A limit on bytes and one on requests.
#[derive(Default)]
pub struct Limiter {
    state: Mutex<saved::Limiter>,
    /// How often a request had to wait.
    pub throttled: AtomicU64,
}

impl Limiter {
    /// A limiter with full buckets.
    pub fn new(limits: Limits) -> Self {
        let this = Self::default();
        this.update(limits);
        this
    }

    /// Replaces buckets with full ones.
    pub fn update(&self, limits: Limits) {
        for (bucket, rate) in self
            .state
            .lock()
            .buckets
            .iter_mut()
            .zip([limits.bandwidth, limits.ops])
        {
            if let Some(Rate {
                size,
                one_time_burst: burst,
                refill_time_ms,
            }) = rate
            {
                let refill_time = refill_time_ms.saturating_mul(1_000_000).min(u64::MAX / 4);
                *bucket = (size != 0 && refill_time != 0).then_some(Bucket {
                    size,
                    refill_time,
                    burst,
                    full_at: 0,
                });
            }
        }
    }

    /// When the next request may pass, unless it may now.
    pub fn blocked_until(&self, now: u64) -> Option<u64> {
        let next = self
            .state
            .lock()
            .buckets
            .iter()
            .flatten()
            .map(Bucket::next_token)
            .max();
        next.filter(|&next| next > now)
            .inspect(|_| _ = self.throttled.fetch_add(1, Relaxed))
    }

    /// Pays for one request of this size.
    pub fn charge(&self, bytes: usize, now: u64) {
        for (bucket, tokens) in self.state.lock().buckets.iter_mut().zip([bytes as u64, 1]) {
            bucket
                .iter_mut()
                .for_each(|bucket| bucket.charge(tokens, now));
        }
    }

    pub(crate) fn save(&self) -> saved::Limiter {
        self.state.lock().clone()
    }

    pub(crate) fn restore(&self, state: saved::Limiter) {
        *self.state.lock() = state;
    }
}
