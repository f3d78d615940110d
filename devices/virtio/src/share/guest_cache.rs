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

#[derive(Default)]
pub struct GuestCache {
    /// The size that it takes the file to have. It does not ask again before a `sendfile`.
    size: Option<u64>,
    /// The time of modification that it was last told, unless it has written since.
    modified: Option<i64>,
    /// The file's time of change when it was last opened. Unlike that of modification, no program
    /// can set it back.
    pages_from: Option<i64>,
}

impl GuestCache {
    pub fn note_answer(&mut self, status: &Status) {
        self.size = Some(status.0.stx_size);
        self.modified = Some(nanoseconds(status.0.stx_mtime));
    }

    /// The guest changes the contents itself.
    pub fn note_write(&mut self) {
        self.modified = None;
    }

    /// The guest has filled what it takes for this range.
    pub fn note_filled(&mut self, offset: u64, length: u64) {
        let end = offset.saturating_add(length);
        self.size = self.size.map(|size| size.max(end));
    }

    pub fn note_emptied(&mut self) {
        self.size = Some(0);
    }

    pub fn has_old_attributes(&self, status: &Status) -> bool {
        let modified = nanoseconds(status.0.stx_mtime);
        self.size.is_some_and(|size| size != status.0.stx_size)
            || self.modified.is_some_and(|told| told != modified)
    }

    /// Whether the pages from before this open may be kept.
    pub fn keeps_pages_at_open(&mut self, status: &Status) -> bool {
        let changed = status.0.stx_ctime;
        let is_unchanged = self.pages_from == Some(nanoseconds(changed));
        self.pages_from = (!is_this_tick(changed)).then(|| nanoseconds(changed));
        is_unchanged
    }
}
