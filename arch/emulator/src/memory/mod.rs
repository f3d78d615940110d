//! The way from an offset to a byte: segmentation, the TLB, paging, and then host memory or a
//! device.

pub(crate) mod bus_lock;
pub(crate) mod code;
pub(crate) mod host;
pub(crate) mod linear;
mod segmented;
pub(crate) mod stack;
pub mod tlb;
pub(crate) mod walk;

/// What a data access does. One that does both counts as a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It only reads.
    Read,
    /// It writes.
    Write,
}

impl Direction {
    /// Whether this is [`Write`](Self::Write).
    #[inline(always)]
    pub const fn is_write(self) -> bool {
        matches!(self, Self::Write)
    }
}
