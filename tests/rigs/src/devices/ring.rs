//! Split virtqueues as the driver lays them out (2.7).

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The size of every queue.
pub const QUEUE_SIZE: u16 = 64;

/// A descriptor's flag that says another follows.
pub const NEXT: u16 = 1;
/// A descriptor's flag that lets the device write.
pub const WRITE: u16 = 2;
/// A descriptor's flag that makes its buffer a table of descriptors.
pub const INDIRECT: u16 = 4;

/// The available ring's distance from its queue's [`table`].
pub const AVAILABLE_RING: u64 = 0x1000;
/// The used ring's distance from its queue's [`table`].
pub const USED_RING: u64 = 0x2000;
/// The offset of `idx` in either ring.
pub const INDEX: u64 = 2;
/// The offset of the entries in either ring.
pub const ENTRIES: u64 = 4;
/// The size of the table and both rings.
pub const QUEUE_BYTES: usize = 0x3000;

/// The address of a queue's descriptor table.
pub fn table(queue: usize) -> u64 {
    0x10_0000 + queue as u64 * 0x20_0000
}

/// The address of the 16 KiB that belong to a descriptor.
pub fn buffer(queue: usize, index: u16) -> u64 {
    table(queue) + (u64::from(index) + 1) * 0x4000
}

/// `struct virtq_desc`. The host is little-endian too.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Descriptor {
    pub(super) addr: u64,
    pub(super) len: u32,
    pub(super) flags: u16,
    pub(super) next: u16,
}

impl Descriptor {
    /// One with any values, right or wrong.
    pub fn new(addr: u64, len: u32, flags: u16, next: u16) -> Self {
        Self {
            addr,
            len,
            flags,
            next,
        }
    }
}

/// `struct virtq_used_elem`.
#[derive(FromBytes)]
#[repr(C)]
pub struct UsedElement {
    pub id: u32,
    pub len: u32,
}

/// One buffer of a request.
pub enum Part<'a> {
    /// Bytes for the device to read.
    Out(&'a [u8]),
    /// Room for the device to write.
    In(u32),
}

/// A request that the device has returned.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    /// How many bytes the device says that it wrote.
    pub length: usize,
    /// All the bytes that it could write.
    pub writable: Vec<u8>,
}

impl Answer {
    /// The bytes that the device says it wrote.
    pub fn written(&self) -> &[u8] {
        &self.writable[..self.length]
    }
}

/// How far the driver is in one queue.
#[derive(Clone, Copy, Default)]
pub struct Position {
    pub next_descriptor: u16,
    pub available: u16,
    pub used: u16,
}
