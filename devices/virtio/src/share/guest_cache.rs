//! What the guest has cached of a file, so that an open can tell whether that still holds.
//!
//! Linux's virtio-fs has no way for the host to say that a file has changed.

use std::time::{Duration, SystemTime};

use rustix::fs::StatxTimestamp;

use super::host_file::Status;

/// More than a tick of the clock that stamps files. Within one, a second change leaves no trace.
const TICK: Duration = Duration::from_millis(20);

/// It only has to differ where the times do, so it may wrap.
fn nanoseconds(time: StatxTimestamp) -> i64 {
    const SECOND: i64 = 1_000_000_000;
    let whole_seconds = time.tv_sec.wrapping_mul(SECOND);
    whole_seconds.wrapping_add(time.tv_nsec.into())
}

fn is_this_tick(time: StatxTimestamp) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let time = Duration::from_nanos(nanoseconds(time).cast_unsigned());
    now.abs_diff(time) < TICK
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Attributes {
    size: u64,
    modified: i64,
}

impl Attributes {
    fn of(status: &Status) -> Self {
        Self {
            size: status.0.stx_size,
            modified: nanoseconds(status.0.stx_mtime),
        }
    }
}

#[derive(Default)]
pub struct GuestCache {
    /// What it was last told, unless it knows that it must ask again.
    attributes: Option<Attributes>,
    /// The file's time of change when it was last opened. Unlike that of modification, no program
    /// can set it back.
    pages_from: Option<i64>,
}

impl GuestCache {
    pub fn note_answer(&mut self, status: &Status) {
        self.attributes = Some(Attributes::of(status));
    }

    /// The guest has changed the contents itself.
    pub fn note_write(&mut self) {
        self.attributes = None;
    }

    pub fn has_old_attributes(&self, status: &Status) -> bool {
        self.attributes
            .is_some_and(|told| told != Attributes::of(status))
    }

    /// Whether the pages from before this open may be kept.
    pub fn keeps_pages_at_open(&mut self, status: &Status) -> bool {
        let changed = status.0.stx_ctime;
        let is_unchanged = self.pages_from == Some(nanoseconds(changed));
        self.pages_from = (!is_this_tick(changed)).then(|| nanoseconds(changed));
        is_unchanged
    }
}
