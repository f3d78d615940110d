//! Accesses by segment and offset, as instructions make them (SDM vol. 3, 5.3 and 5.4).

use vmm_x86::paging::is_canonical;
use vmm_x86::segment::{Attributes, SegReg, Segment};

use super::Direction;
use super::host::HostBytes;
use super::linear::Resolved;
use crate::cpu::Cpu;
use crate::fault::Fault;

/// Whether `length` bytes at `offset` lie within a segment's limit.
#[inline]
pub(super) fn within_limit(segment: &Segment, offset: u64, length: usize) -> bool {
    let last = offset.saturating_add(length as u64 - 1);
    if segment.attributes.expands_down() {
        let top = if segment.attributes.has(Attributes::BIG) {
            0xffff_ffff
        } else {
            0xffff
        };
        offset > segment.limit.into() && last <= top
    } else {
        last <= segment.limit.into() || segment.limit == u32::MAX
    }
}

/// Whether `length` bytes at `linear` are all canonical.
#[inline]
pub(super) fn is_canonical_range(linear: u64, length: usize) -> bool {
    is_canonical(linear) && is_canonical(linear.wrapping_add(length as u64 - 1))
}

impl Cpu {
    /// The linear address of an offset in 64-bit mode, where only FS and GS have a base.
    #[inline(always)]
    fn long_address(&self, segment: SegReg, offset: u64) -> u64 {
        let has_base = segment as u8 >= SegReg::Fs as u8;
        let base = std::hint::select_unpredictable(has_base, self.state[segment].base, 0);
        offset.wrapping_add(base)
    }

    /// The linear address of an offset, without any check.
    #[inline]
    pub(crate) fn unchecked_linear(&self, segment: SegReg, offset: u64) -> u64 {
        if self.is_long() {
            self.long_address(segment, offset)
        } else {
            self.state[segment].base.wrapping_add(offset) & 0xffff_ffff
        }
    }

    /// The linear address of an access of at least one byte, after the checks of segmentation.
    #[inline]
    pub(crate) fn linear(
        &self,
        segment: SegReg,
        offset: u64,
        length: usize,
        direction: Direction,
    ) -> Result<u64, Fault> {
        let linear = self.unchecked_linear(segment, offset);
        let valid = if self.is_long() {
            is_canonical_range(linear, length)
        } else {
            let attributes = self.state[segment].attributes;
            let has_right = match direction {
                Direction::Read => attributes.is_readable(),
                Direction::Write => attributes.is_writable(),
            };
            let allowed = attributes.present() && has_right;
            if !allowed && self.has_descriptors() {
                return Err(if segment == SegReg::Ss && !attributes.present() {
                    Fault::SS0
                } else {
                    Fault::GP0
                });
            }
            within_limit(&self.state[segment], offset, length)
        };
        match segment {
            _ if valid => Ok(linear),
            SegReg::Ss => Err(Fault::SS0),
            _ => Err(Fault::GP0),
        }
    }

    /// Raises #AC if alignment checks are on and `linear` is not a multiple of `alignment`, a power
    /// of two.
    #[inline]
    pub(crate) fn check_alignment(&self, linear: u64, alignment: usize) -> Result<(), Fault> {
        if self.derived.check_alignment && linear & (alignment as u64 - 1) != 0 {
            Err(Fault::AC0)
        } else {
            Ok(())
        }
    }

    /// Checks an access against segmentation and paging, but not for alignment.
    #[inline]
    pub(crate) fn access(
        &mut self,
        segment: SegReg,
        offset: u64,
        length: usize,
        direction: Direction,
    ) -> Result<Resolved, Fault> {
        let linear = self.linear(segment, offset, length, direction)?;
        self.resolve(self.derived.privilege, linear, length, direction)
    }

    /// Checks a scalar access in every way.
    #[inline(never)]
    pub(crate) fn scalar(
        &mut self,
        segment: SegReg,
        offset: u64,
        size: usize,
        direction: Direction,
    ) -> Result<Resolved, Fault> {
        let linear = self.linear(segment, offset, size, direction)?;
        self.check_alignment(linear, size)?;
        self.resolve(self.derived.privilege, linear, size, direction)
    }

    /// The host bytes of an access that needs no check beyond a hit in the TLB.
    #[inline(always)]
    pub(crate) fn hit(
        &self,
        segment: SegReg,
        offset: u64,
        length: usize,
        direction: Direction,
    ) -> Option<HostBytes> {
        if !self.derived.plain {
            return None;
        }
        let linear = self.long_address(segment, offset);
        self.tlb
            .lookup(self.derived.privilege, linear, length, direction)
    }

    /// Reads 1 to 4,096 bytes, with no alignment check.
    #[inline]
    pub(crate) fn read_bytes(
        &mut self,
        segment: SegReg,
        offset: u64,
        data: &mut [u8],
    ) -> Result<(), Fault> {
        match self.hit(segment, offset, data.len(), Direction::Read) {
            Some(bytes) => bytes.read(data),
            None => {
                let resolved = self.access(segment, offset, data.len(), Direction::Read)?;
                resolved.read(self, data);
            }
        }
        Ok(())
    }

    /// Writes 1 to 4,096 bytes, all or none, with no alignment check.
    #[inline]
    pub(crate) fn write_bytes(
        &mut self,
        segment: SegReg,
        offset: u64,
        data: &[u8],
    ) -> Result<(), Fault> {
        match self.hit(segment, offset, data.len(), Direction::Write) {
            Some(bytes) => bytes.write(data),
            None => {
                let resolved = self.access(segment, offset, data.len(), Direction::Write)?;
                resolved.write(self, data);
            }
        }
        Ok(())
    }

    /// Raises the fault that writing 1 to 4,096 bytes would.
    pub(crate) fn check_write(
        &mut self,
        segment: SegReg,
        offset: u64,
        length: usize,
    ) -> Result<(), Fault> {
        self.access(segment, offset, length, Direction::Write)?;
        Ok(())
    }

    /// Reads a scalar of 1, 2, 4 or 8 bytes.
    #[inline(always)]
    pub(crate) fn load(&mut self, segment: SegReg, offset: u64, size: usize) -> Result<u64, Fault> {
        match self.hit(segment, offset, size, Direction::Read) {
            Some(bytes) => Ok(bytes.load()),
            None => self.load_checked(segment, offset, size),
        }
    }

    #[inline(never)]
    fn load_checked(&mut self, segment: SegReg, offset: u64, size: usize) -> Result<u64, Fault> {
        let linear = self.linear(segment, offset, size, Direction::Read)?;
        self.check_alignment(linear, size)?;
        self.load_linear(self.derived.privilege, linear, size)
    }

    /// Writes a scalar of 1, 2, 4 or 8 bytes.
    #[inline(always)]
    pub(crate) fn store(
        &mut self,
        segment: SegReg,
        offset: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        let Some(bytes) = self.hit(segment, offset, size, Direction::Write) else {
            return self.store_checked(segment, offset, size, value);
        };
        bytes.store(value);
        Ok(())
    }

    #[inline(never)]
    fn store_checked(
        &mut self,
        segment: SegReg,
        offset: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        let linear = self.linear(segment, offset, size, Direction::Write)?;
        self.check_alignment(linear, size)?;
        self.store_linear(self.derived.privilege, linear, size, value)
    }

    /// Replaces a scalar by the first result of `change`, and returns the second. If `locked`, this
    /// is atomic, and `change` may be called more than once.
    #[inline(always)]
    pub(crate) fn update<R>(
        &mut self,
        segment: SegReg,
        offset: u64,
        size: usize,
        locked: bool,
        change: impl Fn(u64) -> (u64, R),
    ) -> Result<R, Fault> {
        if let Some(bytes) = self.hit(segment, offset, size, Direction::Write)
            && !locked
        {
            let (new, result) = change(bytes.load());
            bytes.store(new);
            return Ok(result);
        }
        let new_value = |old| change(old).0;
        let old = self.update_checked(segment, offset, size, locked, &new_value)?;
        let (_, result) = change(old);
        Ok(result)
    }

    /// Returns the value that was replaced.
    #[inline(never)]
    fn update_checked(
        &mut self,
        segment: SegReg,
        offset: u64,
        size: usize,
        locked: bool,
        change: &dyn Fn(u64) -> u64,
    ) -> Result<u64, Fault> {
        let resolved = self.scalar(segment, offset, size, Direction::Write)?;
        let Some(bytes) = resolved.contiguous().filter(|_| locked) else {
            let old = resolved.update(self, size, locked, |old| change(old as u64).into());
            return Ok(old as u64);
        };
        let mut old = bytes.load();
        loop {
            let found = bytes.compare_exchange(old, change(old));
            if found == old {
                return Ok(old);
            }
            old = found;
        }
    }
}
