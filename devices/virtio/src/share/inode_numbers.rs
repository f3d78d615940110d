//! Gives the files of all the host's filesystems in a share different inode numbers.
//!
//! To the guest a share is one device, so its programs take two files with one number for links.

use std::collections::HashMap;

use rustix::io::{Errno, Result};

use super::saved::InodeRange;

/// So many bits of a number are the host's. The rest are the index of its range.
const LOW_BITS: u32 = 48;
const MAX_RANGES: usize = 1 << (u64::BITS - LOW_BITS);

pub struct InodeNumbers {
    indexes: HashMap<InodeRange, u64>,
}

impl InodeNumbers {
    /// The files on the device of the share's root keep their numbers.
    pub fn new(root_device: u64) -> Self {
        let own = InodeRange {
            device: root_device,
            high_bits: 0,
        };
        Self {
            indexes: HashMap::from([(own, 0)]),
        }
    }

    pub fn for_guest(&mut self, device: u64, inode: u64) -> Result<u64> {
        let index = self.index(InodeRange {
            device,
            high_bits: inode >> LOW_BITS,
        })?;
        let low_bits = inode & ((1 << LOW_BITS) - 1);
        Ok(index << LOW_BITS | low_bits)
    }

    fn index(&mut self, range: InodeRange) -> Result<u64> {
        if let Some(&index) = self.indexes.get(&range) {
            return Ok(index);
        }
        if self.indexes.len() >= MAX_RANGES {
            return Err(Errno::OVERFLOW);
        }
        let index = self.indexes.len() as u64;
        self.indexes.insert(range, index);
        Ok(index)
    }

    pub fn save(&self) -> Vec<InodeRange> {
        let mut ranges: Vec<_> = self.indexes.keys().copied().collect();
        ranges.sort_by_key(|range| self.indexes[range]);
        ranges
    }

    /// The first release has saved no ranges.
    pub fn restore(&mut self, ranges: Vec<InodeRange>) {
        if !ranges.is_empty() {
            self.indexes.clear();
        }
        for range in ranges {
            _ = self.index(range);
        }
    }
}
