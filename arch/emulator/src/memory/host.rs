//! Loads, stores and atomic operations on the host memory that holds the guest's.
//!
//! Other vCPUs and devices use the same bytes at the same time. So each scalar access is one host
//! instruction, which also gives the guest the host's x86 ordering and atomicity.
#![allow(unsafe_code, reason = "guest memory is reached through raw pointers")]

use std::arch::asm;

use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};

use crate::platform::HostPage;

/// Bytes within one page of guest memory. Only those obtained for a write may be written.
#[derive(Clone, Copy)]
pub(crate) struct HostBytes {
    start: *mut u8,
    length: usize,
}

/// Expands `$body` once for each size, with the size's pointer keyword and register modifier.
macro_rules! by_length {
    ($length:expr, $body:ident) => {
        match $length {
            1 => $body!("byte", "l"),
            2 => $body!("word", "x"),
            4 => $body!("dword", "e"),
            8 => $body!("qword", "r"),
            _ => unreachable!("scalars have 1, 2, 4 or 8 bytes"),
        }
    };
}

impl HostBytes {
    /// The bytes at the page offset of `address`, cut at the end of the page.
    #[inline(always)]
    pub fn in_page(page: HostPage, address: u64, length: usize) -> Self {
        let offset = (address & PAGE_OFFSET) as usize;
        Self {
            start: page.0.as_ptr().wrapping_add(offset),
            length: length.min(PAGE_SIZE as usize - offset),
        }
    }

    /// # Safety
    /// The range must lie within a [`HostPage`].
    #[inline(always)]
    pub unsafe fn from_raw(start: u64, length: usize) -> Self {
        Self {
            start: std::ptr::with_exposed_provenance_mut(start as usize),
            length,
        }
    }

    pub fn len(self) -> usize {
        self.length
    }

    pub fn address(self) -> u64 {
        self.start.addr() as u64
    }

    /// Reads the bytes as one scalar.
    #[inline(always)]
    pub fn load(self) -> u64 {
        let mut value = 0u64;
        macro_rules! load {
            ($ptr:literal, $r:literal) => {
                // SAFETY: the instruction reads exactly the bytes of `self`.
                unsafe {
                    asm!(
                        concat!("mov {v:", $r, "}, ", $ptr, " ptr [{p}]"),
                        v = inout(reg) value, p = in(reg) self.start,
                        options(nostack, preserves_flags, readonly),
                    )
                }
            };
        }
        by_length!(self.length, load);
        value
    }

    /// Writes the bytes as one scalar.
    #[inline(always)]
    pub fn store(self, value: u64) {
        macro_rules! store {
            ($ptr:literal, $r:literal) => {
                // SAFETY: the instruction writes exactly the bytes of `self`.
                unsafe {
                    asm!(
                        concat!("mov ", $ptr, " ptr [{p}], {v:", $r, "}"),
                        v = in(reg) value, p = in(reg) self.start,
                        options(nostack, preserves_flags),
                    )
                }
            };
        }
        by_length!(self.length, store);
    }

    /// Stores `new` if the scalar is `expected`, atomically. Returns what it was.
    #[inline(always)]
    pub fn compare_exchange(self, expected: u64, new: u64) -> u64 {
        let mut found = expected;
        macro_rules! exchange {
            ($ptr:literal, $r:literal) => {
                // SAFETY: the instruction reads and writes exactly the bytes of `self`.
                unsafe {
                    asm!(
                        concat!("lock cmpxchg ", $ptr, " ptr [{p}], {v:", $r, "}"),
                        v = in(reg) new, p = in(reg) self.start, inout("rax") found,
                        options(nostack),
                    )
                }
            };
        }
        by_length!(self.length, exchange);
        found
    }

    /// [`compare_exchange`](Self::compare_exchange) for 16 aligned bytes.
    pub fn compare_exchange_wide(self, expected: u128, new: u128) -> u128 {
        assert!(self.length == 16 && self.start.addr().is_multiple_of(16));
        let mut low = expected as u64;
        let mut high = (expected >> 64) as u64;
        // SAFETY: the instruction reads and writes exactly the bytes of `self`, which are aligned.
        // RBX is restored.
        unsafe {
            asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "mov rbx, rsi",
                in("rdi") self.start,
                inout("rsi") new as u64 => _,
                in("rcx") (new >> 64) as u64,
                inout("rax") low,
                inout("rdx") high,
                options(nostack),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    /// Fills `data`, which has the same length.
    #[inline(always)]
    pub fn read(self, data: &mut [u8]) {
        assert_eq!(data.len(), self.length);
        if matches!(self.length, 1 | 2 | 4 | 8) {
            return data.copy_from_slice(&self.load().to_le_bytes()[..self.length]);
        }
        // SAFETY: both ranges have this length, and no reference covers guest memory. Any bytes are
        // valid.
        unsafe { std::ptr::copy_nonoverlapping(self.start, data.as_mut_ptr(), self.length) }
    }

    /// Stores `data`, which has the same length.
    #[inline(always)]
    pub fn write(self, data: &[u8]) {
        assert_eq!(data.len(), self.length);
        if matches!(self.length, 1 | 2 | 4 | 8) {
            let mut value = [0; 8];
            value[..self.length].copy_from_slice(data);
            return self.store(u64::from_le_bytes(value));
        }
        // SAFETY: as in `read`.
        unsafe { std::ptr::copy_nonoverlapping(data.as_ptr(), self.start, self.length) }
    }

    /// Copies from as many other bytes, which may overlap these.
    #[inline]
    pub fn copy_from(self, source: Self) {
        // SAFETY: both ranges have at least this length.
        unsafe { std::ptr::copy(source.start, self.start, self.length.min(source.length)) }
    }

    /// Fills the bytes with copies of a scalar of `size` bytes.
    #[inline]
    pub fn fill(self, value: u64, size: usize) {
        let bytes = value.to_le_bytes();
        if bytes[..size].iter().all(|&byte| byte == bytes[0]) {
            // SAFETY: the range is that of `self`.
            return unsafe { std::ptr::write_bytes(self.start, bytes[0], self.length) };
        }
        for index in 0..self.length / size {
            let element = Self {
                start: self.start.wrapping_add(index * size),
                length: size,
            };
            element.store(value);
        }
    }
}
