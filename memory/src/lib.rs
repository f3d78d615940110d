//! Guest memory, and the one mechanism that sees every write to it.
//!
//! Devices and loaders write through [`Memory::mmap`], whose bitmap marks the page dirty and tells
//! each software vCPU that caches code from it. Software vCPUs write through raw pointers, and so
//! claim a page first: see [`Page`].

mod mailbox;
mod map;
mod tracker;

pub use mailbox::{Mail, Mailbox};
pub use map::{Backing, Error, Memory, Region, RegionKind, RegionSpec, touches_read_only};
pub use tracker::{Page, PageTracker};

/// Guest memory as `vm-memory` and the crates built on it see it.
pub type GuestMemory = vm_memory::GuestMemoryMmap<PageTracker>;

/// The unit of tracking, in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// The most vCPUs that can share one [`Memory`]: each takes two bits of a page's 64-bit word.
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

#[cfg(test)]
mod tests;
