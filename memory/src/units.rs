//! Sizes and limits.

/// The unit of tracking, in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// The most vCPUs that can share one [`Memory`](crate::Memory): each takes two bits of a page's
/// 64-bit word.
pub const MAX_VCPUS: usize = 32;

/// Converts a size or an offset. The host is always 64-bit, so nothing is lost.
#[inline]
#[allow(
    clippy::cast_possible_truncation,
    reason = "vm-memory builds only for 64-bit hosts"
)]
pub const fn to_usize(value: u64) -> usize {
    value as usize
}
