//! Token buckets on the guest's clock.
//!
//! A request passes while each bucket holds a token, and is charged afterwards, into debt if need
//! be. So a request larger than a bucket passes, and the rate still holds.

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
    /// A full bucket, unless the rate is no limit.
    fn new(rate: Rate) -> Option<Self> {
        const MILLISECOND: u64 = 1_000_000;
        /// Leaves room for sums of times.
        const LONGEST_REFILL: u64 = u64::MAX / 4;
        if rate.size == 0 || rate.refill_time_ms == 0 {
            return None;
        }
        let refill_time = rate.refill_time_ms.saturating_mul(MILLISECOND);
        Some(Self {
            size: rate.size,
            refill_time: refill_time.min(LONGEST_REFILL),
            burst: rate.one_time_burst,
            full_at: 0,
        })
    }

    /// How long the bucket takes to gain so many tokens.
    fn time_for(&self, tokens: u64) -> u64 {
        scale_up(tokens, self.refill_time, self.size.max(1))
    }

    /// When the bucket holds a token.
    fn next_token(&self) -> u64 {
        if self.burst != 0 {
            return 0;
        }
        // It is empty one refill before it is full.
        let one_past_full = self.full_at.saturating_add(self.time_for(1));
        one_past_full.saturating_sub(self.refill_time)
    }

    fn charge(&mut self, tokens: u64, now: u64) {
        let from_burst = tokens.min(self.burst);
        self.burst -= from_burst;
        let delay = self.time_for(tokens - from_burst);
        self.full_at = self.full_at.max(now).saturating_add(delay);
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
        let mut state = self.state.lock();
        let [bandwidth, ops] = &mut state.buckets;
        if let Some(rate) = limits.bandwidth {
            *bandwidth = Bucket::new(rate);
        }
        if let Some(rate) = limits.ops {
            *ops = Bucket::new(rate);
        }
    }

    /// When the next request may pass, unless it may now. A wait is counted.
    pub fn blocked_until(&self, now: u64) -> Option<u64> {
        let state = self.state.lock();
        let buckets = state.buckets.iter().flatten();
        let next = buckets.map(Bucket::next_token).max()?;
        if next <= now {
            return None;
        }
        self.throttled.fetch_add(1, Relaxed);
        Some(next)
    }

    /// Pays for one request of this size.
    pub fn charge(&self, bytes: usize, now: u64) {
        let mut state = self.state.lock();
        let [bandwidth, ops] = &mut state.buckets;
        if let Some(bucket) = bandwidth {
            bucket.charge(bytes as u64, now);
        }
        if let Some(bucket) = ops {
            bucket.charge(1, now);
        }
    }

    pub(crate) fn save(&self) -> saved::Limiter {
        self.state.lock().clone()
    }

    pub(crate) fn restore(&self, state: saved::Limiter) {
        *self.state.lock() = state;
    }
}
