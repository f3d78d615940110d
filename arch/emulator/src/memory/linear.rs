//! Accesses by linear address, of up to 4,096 bytes. One that faults in either of its pages has no
//! effect.

use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE, is_canonical};

use super::Direction;
use super::code::AfterWrite;
use super::host::HostBytes;
use super::segmented::is_canonical_range;
use super::tlb::Privilege;
use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::platform::Page;

/// The most that a device sees at once.
const DEVICE_ACCESS: usize = 8;

/// The part of an access that lies in one page.
#[derive(Clone, Copy)]
enum Piece {
    Memory(HostBytes),
    Device(u64),
}

impl Piece {
    #[inline]
    fn read(self, cpu: &mut Cpu, data: &mut [u8]) {
        match self {
            Self::Memory(bytes) => bytes.read(data),
            Self::Device(start) => {
                let addresses = (start..).step_by(DEVICE_ACCESS);
                for (address, chunk) in addresses.zip(data.chunks_mut(DEVICE_ACCESS)) {
                    cpu.platform.mmio_read(address, chunk);
                }
            }
        }
    }

    #[inline]
    fn write(self, cpu: &mut Cpu, data: &[u8]) {
        match self {
            Self::Memory(bytes) => bytes.write(data),
            Self::Device(start) => {
                let addresses = (start..).step_by(DEVICE_ACCESS);
                for (address, chunk) in addresses.zip(data.chunks(DEVICE_ACCESS)) {
                    cpu.platform.mmio_write(address, chunk);
                }
            }
        }
    }
}

/// An access that has passed all checks.
pub(crate) struct Resolved {
    first: Piece,
    /// The rest, and the number of bytes before it.
    second: Option<(Piece, usize)>,
}

impl Resolved {
    /// The host bytes, if the access lies in one page of memory.
    pub fn contiguous(&self) -> Option<HostBytes> {
        match (self.first, self.second) {
            (Piece::Memory(bytes), None) => Some(bytes),
            _ => None,
        }
    }

    pub fn read(&self, cpu: &mut Cpu, data: &mut [u8]) {
        match self.second {
            None => self.first.read(cpu, data),
            Some((second, split)) => {
                let (head, tail) = data.split_at_mut(split);
                self.first.read(cpu, head);
                second.read(cpu, tail);
            }
        }
    }

    pub fn write(&self, cpu: &mut Cpu, data: &[u8]) {
        match self.second {
            None => self.first.write(cpu, data),
            Some((second, split)) => {
                let (head, tail) = data.split_at(split);
                self.first.write(cpu, head);
                second.write(cpu, tail);
            }
        }
    }

    /// Reads up to 16 bytes, writes what `change` makes of them, and returns what they were.
    pub fn update(
        &self,
        cpu: &mut Cpu,
        length: usize,
        locked: bool,
        change: impl FnOnce(u128) -> u128,
    ) -> u128 {
        let bus_lock;
        let _held;
        if locked {
            bus_lock = cpu.platform.bus_lock();
            _held = bus_lock.hold();
        }
        let mut bytes = [0; 16];
        self.read(cpu, &mut bytes[..length]);
        let old = u128::from_le_bytes(bytes);
        self.write(cpu, &change(old).to_le_bytes()[..length]);
        old
    }
}

impl Cpu {
    /// Where the TLB's tables for a privilege lie, if all are below 2 GiB.
    pub fn tlb_addresses(&self, privilege: Privilege) -> Option<super::tlb::Addresses> {
        self.tlb.addresses(privilege)
    }

    /// Checks an access against paging and data breakpoints. Its first and last byte are canonical.
    #[inline]
    pub(crate) fn resolve(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Result<Resolved, Fault> {
        match self.tlb.lookup(by, linear, length, direction) {
            Some(bytes) => Ok(Resolved {
                first: Piece::Memory(bytes),
                second: None,
            }),
            None => self.resolve_miss(by, linear, length, direction),
        }
    }

    #[inline(never)]
    fn resolve_miss(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Result<Resolved, Fault> {
        let split = length.min((PAGE_SIZE - (linear & PAGE_OFFSET)) as usize);
        let first = self.resolve_piece(by, linear, split, direction)?;
        if split == length {
            return Ok(Resolved {
                first,
                second: None,
            });
        }
        let mut next = linear.wrapping_add(split as u64);
        if next == 1 << 32 && !self.is_long() {
            next = 0;
        }
        let second = self.resolve_piece(by, next, length - split, direction)?;
        Ok(Resolved {
            first,
            second: Some((second, split)),
        })
    }

    fn resolve_piece(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Result<Piece, Fault> {
        if let Some(bytes) = self.tlb.lookup(by, linear, length, direction) {
            return Ok(Piece::Memory(bytes));
        }
        let translation = self.walk_or_fault(linear, by, direction.into())?;
        self.check_data_breakpoints(linear, length, direction);
        // A page with cached code gets no entry for writes, so that each of them comes here.
        let mut allowed = direction;
        if direction.is_write() {
            let after_write = self.note_write(translation.physical, length);
            if after_write == AfterWrite::CodeRemains {
                allowed = Direction::Read;
            }
        }
        let Page::Memory(page) = self
            .platform
            .page(translation.physical & !PAGE_OFFSET, direction.is_write())
        else {
            // A device may answer with an interrupt.
            self.leave_block = true;
            return Ok(Piece::Device(translation.physical));
        };
        if !self.is_watched(linear) {
            self.tlb.insert(by, linear, &translation, page, allowed);
        }
        Ok(Piece::Memory(HostBytes::in_page(page, linear, length)))
    }

    /// The host address of a data access, unless it would fault, crosses a page, or needs more than
    /// a plain access to memory. It hits the TLB from then on.
    #[inline]
    pub fn host_address(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Option<u64> {
        self.host_bytes(by, linear, length, direction)
            .map(HostBytes::address)
    }

    #[inline]
    pub(crate) fn host_bytes(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Option<HostBytes> {
        match self.tlb.lookup(by, linear, length, direction) {
            Some(bytes) => Some(bytes),
            None => self.fill_tlb(by, linear, length, direction),
        }
    }

    #[inline(never)]
    fn fill_tlb(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        direction: Direction,
    ) -> Option<HostBytes> {
        let fits = (linear & PAGE_OFFSET) + length as u64 <= PAGE_SIZE;
        if !fits || !is_canonical(linear) || self.is_watched(linear) {
            return None;
        }
        let translation = self.walk(linear, by, direction.into()).ok()?;
        if direction.is_write() && self.has_code(translation.physical) {
            return None;
        }
        let Page::Memory(page) = self
            .platform
            .page(translation.physical & !PAGE_OFFSET, direction.is_write())
        else {
            return None;
        };
        self.tlb.insert(by, linear, &translation, page, direction);
        Some(HostBytes::in_page(page, linear, length))
    }

    /// Reads a scalar by linear address.
    #[inline]
    pub(crate) fn load_linear(
        &mut self,
        by: Privilege,
        linear: u64,
        size: usize,
    ) -> Result<u64, Fault> {
        if let Some(bytes) = self.tlb.lookup(by, linear, size, Direction::Read) {
            return Ok(bytes.load());
        }
        let mut bytes = [0; 8];
        let resolved = self.resolve_miss(by, linear, size, Direction::Read)?;
        resolved.read(self, &mut bytes[..size]);
        Ok(u64::from_le_bytes(bytes))
    }

    /// Writes a scalar by linear address.
    #[inline]
    pub(crate) fn store_linear(
        &mut self,
        by: Privilege,
        linear: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        match self.tlb.lookup(by, linear, size, Direction::Write) {
            Some(bytes) => bytes.store(value),
            None => {
                let resolved = self.resolve_miss(by, linear, size, Direction::Write)?;
                resolved.write(self, &value.to_le_bytes()[..size]);
            }
        }
        Ok(())
    }

    /// The linear address of a field of a system table.
    #[inline]
    fn system_address(&self, base: u64, offset: u64, size: usize) -> Result<u64, Fault> {
        let address = base.wrapping_add(offset);
        if !self.is_ia32e() {
            Ok(address & 0xffff_ffff)
        } else if is_canonical_range(address, size) {
            Ok(address)
        } else {
            Err(Fault::GP0)
        }
    }

    /// Reads from a descriptor table or a TSS, which the processor does with the supervisor's
    /// rights.
    #[inline]
    pub(crate) fn load_system(
        &mut self,
        base: u64,
        offset: u64,
        size: usize,
    ) -> Result<u64, Fault> {
        let linear = self.system_address(base, offset, size)?;
        self.load_linear(Privilege::Supervisor, linear, size)
    }

    /// Writes to a descriptor table or a TSS.
    pub(crate) fn store_system(
        &mut self,
        base: u64,
        offset: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        let linear = self.system_address(base, offset, size)?;
        self.store_linear(Privilege::Supervisor, linear, size, value)
    }

    /// Reads memory by linear address, whatever the rights, and returns how many bytes were mapped.
    /// The guest cannot tell, and no device is touched.
    pub fn peek(&mut self, linear: u64, data: &mut [u8]) -> usize {
        let mut done = 0;
        while done < data.len() {
            let Some(physical) = self.translate(linear.wrapping_add(done as u64)) else {
                break;
            };
            let Page::Memory(page) = self.platform.page(physical & !PAGE_OFFSET, false) else {
                break;
            };
            let bytes = HostBytes::in_page(page, physical, data.len() - done);
            bytes.read(&mut data[done..][..bytes.len()]);
            done += bytes.len();
        }
        done
    }
}
