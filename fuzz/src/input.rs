//! A fuzzer's bytes, read as choices. Past their end every choice is the first, which is always the
//! well-formed one.

use vmm_chipset::bus::value_of;

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next bytes, as far as there are so many.
    pub fn take(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(count.min(self.0.len()));
        self.0 = rest;
        taken
    }

    /// Up to `most` bytes.
    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let count = self.index(most + 1);
        self.take(count)
    }

    /// A number of this many bytes.
    pub fn number(&mut self, size: usize) -> u64 {
        value_of(self.take(size))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        let bits = u64::BITS - (limit - 1).leading_zeros();
        self.number(bits.div_ceil(8) as usize) % limit
    }

    pub fn index(&mut self, count: usize) -> usize {
        self.below(count as u64) as usize
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == count - 1
    }

    pub fn flag(&mut self) -> bool {
        self.one_in(2)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    /// Small, huge and arbitrary values are all common.
    pub fn value(&mut self) -> u64 {
        match self.below(8) {
            0 => self.below(4),
            1 => self.number(1),
            2 => self.number(2),
            3 => self.number(4),
            4 => !self.number(1),
            5 => 1 << self.below(64),
            6 => {
                let boundary = 1u64 << self.pick(&[8, 12, 16, 31, 32, 63]);
                boundary - self.below(32)
            }
            _ => self.number(8),
        }
    }

    /// The usual value, or now and then any.
    pub fn mostly(&mut self, usual: u64) -> u64 {
        if self.one_in(32) { self.value() } else { usual }
    }

    /// Numbers of these sizes, one after another, each [mostly](Self::mostly) as given.
    pub fn fields(&mut self, fields: &[(usize, u64)]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for &(size, usual) in fields {
            let value = self.mostly(usual);
            bytes.extend(value.to_le_bytes().into_iter().take(size));
        }
        bytes
    }

    /// One time in eight, changes, inserts or cuts off some bytes.
    pub fn damage(&mut self, bytes: &mut Vec<u8>) {
        if !self.one_in(8) {
            return;
        }
        for _ in 0..=self.below(4) {
            let at = self.index(bytes.len() + 1);
            match self.below(8) {
                0 => bytes.truncate(at),
                1 | 2 => {
                    let inserted = self.bytes(32);
                    bytes.splice(at..at, inserted.iter().copied());
                }
                _ => overwrite(&mut bytes[at..], self.bytes(8)),
            }
        }
    }
}

/// Copies as much as both have room for.
pub fn overwrite(old: &mut [u8], new: &[u8]) {
    let size = old.len().min(new.len());
    old[..size].copy_from_slice(&new[..size]);
}
