//! A limit on the rate of the guest's output.

use std::sync::Arc;

use vmm_chipset::clock::Clock;
use vmm_chipset::legacy::SerialOutput;
use vmm_virtio::{Limiter, Limits};

struct Limited {
    inner: Arc<dyn SerialOutput>,
    limiter: Limiter,
    clock: Arc<Clock>,
}

/// An output that drops the bytes that exceed `limits`.
pub fn limit(
    inner: Arc<dyn SerialOutput>,
    limits: Limits,
    clock: &Arc<Clock>,
) -> Arc<dyn SerialOutput> {
    let Some(limits) = limits.in_effect() else {
        return inner;
    };
    Arc::new(Limited {
        inner,
        limiter: Limiter::new(limits),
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
