//! Page-table formats (SDM vol. 3, chapter 4).

/// The base-2 logarithm of [`PAGE_SIZE`].
pub const PAGE_SHIFT: u32 = 12;
/// The size of the smallest page.
pub const PAGE_SIZE: u64 = 1 << PAGE_SHIFT;
/// The bits of an address that select a byte in its page.
pub const PAGE_OFFSET: u64 = PAGE_SIZE - 1;

/// Bits of a paging-structure entry.
#[allow(missing_docs, reason = "each constant bears its name in the SDM")]
pub mod entry {
    pub const PRESENT: u64 = 1 << 0;
    pub const WRITABLE: u64 = 1 << 1;
    pub const USER: u64 = 1 << 2;
    pub const ACCESSED: u64 = 1 << 5;
    pub const DIRTY: u64 = 1 << 6;
    pub const PAGE_SIZE: u64 = 1 << 7;
    pub const GLOBAL: u64 = 1 << 8;
    pub const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
    pub const EXECUTE_DISABLE: u64 = 1 << 63;
}

/// Bits of a page fault's error code.
#[allow(missing_docs, reason = "each constant bears its name in the SDM")]
pub mod fault {
    pub const PRESENT: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
    pub const USER: u32 = 1 << 2;
    pub const RESERVED: u32 = 1 << 3;
    pub const FETCH: u32 = 1 << 4;
}

/// Whether bits 63 to 47 of a linear address are all equal.
#[inline]
pub const fn is_canonical(address: u64) -> bool {
    address.wrapping_add(1 << 47) >> 48 == 0
}
