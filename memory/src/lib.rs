//! Guest memory, and the one mechanism that sees every write to it.
//!
//! Devices and loaders write through [`Memory::mmap`], whose bitmap marks the page dirty and tells
//! each software vCPU that caches code from it. Software vCPUs write through raw pointers, and so
//! claim a page first: see [`Page`].

mod mailbox;
mod map;
mod region;
mod spec;
mod tracker;
mod units;

pub use mailbox::{Mail, Mailbox};
pub use map::{Error, GuestMemory, Memory, touches_read_only};
pub use region::Region;
pub use spec::{Backing, RegionKind, RegionSpec};
pub use tracker::{Page, PageTracker};
pub use units::{MAX_VCPUS, PAGE_SIZE, to_usize};

#[cfg(test)]
mod tests;
