//! A limit on the rate of the guest's output.

use std::sync::Arc;

use vmm_chipset::clock::Clock;
use vmm_chipset::legacy::SerialOutput;
use vmm_firecracker::types::{RateLimiter, TokenBucket};
use vmm_virtio::Limiter;

use crate::board::limits;

struct Limited {
    inner: Arc<dyn SerialOutput>,
    limiter: Limiter,
    clock: Arc<Clock>,
}

/// An output that drops the bytes that exceed `limit`.
pub fn limit(
    inner: Arc<dyn SerialOutput>,
    limit: Option<TokenBucket>,
    clock: &Arc<Clock>,
) -> Arc<dyn SerialOutput> {
    if limit.is_none() {
        return inner;
    }
    let limiter = Limiter::new(limits(Some(RateLimiter {
        bandwidth: limit,
        ops: None,
    })));
    Arc::new(Limited {
        inner,
        limiter,
        clock: clock.clone(),
    })
}

impl SerialOutput for Limited {
    fn write(&self, byte: u8) {
        let now = self.clock.now();
        if self.limiter.blocked_until(now).is_none() {
            self.limiter.charge(1, now);
            self.inner.write(byte);
        }
    }

    fn has_room(&self) -> bool {
        self.inner.has_room()
    }

    fn wait_for_room(&self) {
        self.inner.wait_for_room();
    }
}
