//! Accesses by linear address, of up to 4,096 bytes. One that faults in either of its pages has no effect.

use std::sync::{Mutex, PoisonError};

use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE, is_canonical};

use super::host::HostBytes;
use super::tlb::Privilege;
use super::walk::Access;
use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::platform::Page;

/// The most that a device sees at once.
const DEVICE_ACCESS: usize = 8;

/// Held during a locked operation that no single host instruction can do: one across pages, or on a device.
static BUS_LOCK: Mutex<()> = Mutex::new(());

/// The part of an access that lies in one page.
#[derive(Clone, Copy)]
enum Piece {
    Memory(HostBytes),
    Device(u64),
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
        let (head, tail) = data.split_at_mut(self.second.map_or(data.len(), |(_, split)| split));
        for (piece, data) in [(self.first, head)]
            .into_iter()
            .chain(self.second.map(|(piece, _)| (piece, tail)))
        {
            match piece {
                Piece::Memory(bytes) => bytes.read(data),
                Piece::Device(start) => (start..)
                    .step_by(DEVICE_ACCESS)
                    .zip(data.chunks_mut(DEVICE_ACCESS))
                    .for_each(|(address, chunk)| cpu.platform.mmio_read(address, chunk)),
            }
        }
    }

    pub fn write(&self, cpu: &mut Cpu, data: &[u8]) {
        let (head, tail) = data.split_at(self.second.map_or(data.len(), |(_, split)| split));
        for (piece, data) in [(self.first, head)]
            .into_iter()
            .chain(self.second.map(|(piece, _)| (piece, tail)))
        {
            match piece {
                Piece::Memory(bytes) => bytes.write(data),
                Piece::Device(start) => (start..)
                    .step_by(DEVICE_ACCESS)
                    .zip(data.chunks(DEVICE_ACCESS))
                    .for_each(|(address, chunk)| cpu.platform.mmio_write(address, chunk)),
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
        let _bus = locked.then(|| BUS_LOCK.lock().unwrap_or_else(PoisonError::into_inner));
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
        write: bool,
    ) -> Result<Resolved, Fault> {
        match self.tlb.lookup(by, linear, length, write) {
            Some(bytes) => Ok(Resolved {
                first: Piece::Memory(bytes),
                second: None,
            }),
            None => self.resolve_miss(by, linear, length, write),
        }
    }

    #[inline(never)]
    fn resolve_miss(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        write: bool,
    ) -> Result<Resolved, Fault> {
        let split = length.min((PAGE_SIZE - (linear & PAGE_OFFSET)) as usize);
        let first = self.resolve_piece(by, linear, split, write)?;
        if split == length {
            return Ok(Resolved {
                first,
                second: None,
            });
        }
        let next = linear.wrapping_add(split as u64);
        let next = if next == 1 << 32 && !self.is_long() {
            0
        } else {
            next
        };
        Ok(Resolved {
            first,
            second: Some((self.resolve_piece(by, next, length - split, write)?, split)),
        })
    }

    fn resolve_piece(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        write: bool,
    ) -> Result<Piece, Fault> {
        if let Some(bytes) = self.tlb.lookup(by, linear, length, write) {
            return Ok(Piece::Memory(bytes));
        }
        let translation =
            self.walk_or_fault(linear, by, if write { Access::Write } else { Access::Read })?;
        self.check_data_breakpoints(linear, length, write);
        let has_code = write && self.note_write(translation.physical, length);
        let Page::Memory(page) = self
            .platform
            .page(translation.physical & !PAGE_OFFSET, write)
        else {
            // A device may answer with an interrupt.
            self.leave_block = true;
            return Ok(Piece::Device(translation.physical));
        };
        if !self.is_watched(linear) {
            self.tlb
                .insert(by, linear, &translation, page, write && !has_code);
        }
        Ok(Piece::Memory(HostBytes::in_page(page, linear, length)))
    }

    /// The host address of a data access, unless it would fault, crosses a page, or needs more than a plain access to
    /// memory. It hits the TLB from then on.
    #[inline]
    pub fn host_address(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        write: bool,
    ) -> Option<u64> {
        self.host_bytes(by, linear, length, write)
            .map(HostBytes::address)
    }

    #[inline]
    pub(crate) fn host_bytes(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        write: bool,
    ) -> Option<HostBytes> {
        self.tlb
            .lookup(by, linear, length, write)
            .or_else(|| self.fill_tlb(by, linear, length, write))
    }

    #[inline(never)]
    fn fill_tlb(
        &mut self,
        by: Privilege,
        linear: u64,
        length: usize,
        write: bool,
    ) -> Option<HostBytes> {
        let fits = (linear & PAGE_OFFSET) + length as u64 <= PAGE_SIZE;
        if !fits || !is_canonical(linear) || self.is_watched(linear) {
            return None;
        }
        let translation = self
            .walk(linear, by, if write { Access::Write } else { Access::Read })
            .ok()?;
        if write && self.has_code(translation.physical) {
            return None;
        }
        let Page::Memory(page) = self
            .platform
            .page(translation.physical & !PAGE_OFFSET, write)
        else {
            return None;
        };
        self.tlb.insert(by, linear, &translation, page, write);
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
        if let Some(bytes) = self.tlb.lookup(by, linear, size, false) {
            return Ok(bytes.load());
        }
        let mut bytes = [0; 8];
        self.resolve_miss(by, linear, size, false)?
            .read(self, &mut bytes[..size]);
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
        match self.tlb.lookup(by, linear, size, true) {
            Some(bytes) => bytes.store(value),
            None => self
                .resolve_miss(by, linear, size, true)?
                .write(self, &value.to_le_bytes()[..size]),
        }
        Ok(())
    }

    /// The linear address of a field of a system table.
    #[inline]
    fn system_address(&self, base: u64, offset: u64, size: usize) -> Result<u64, Fault> {
        let address = base.wrapping_add(offset);
        match self.is_ia32e() {
            false => Ok(address & 0xffff_ffff),
            true if is_canonical(address)
                && is_canonical(address.wrapping_add(size as u64 - 1)) =>
            {
                Ok(address)
            }
            true => Err(Fault::GP0),
        }
    }

    /// Reads from a descriptor table or a TSS, which the processor does with the supervisor's rights.
    #[inline]
    pub(crate) fn load_system(
        &mut self,
        base: u64,
        offset: u64,
        size: usize,
    ) -> Result<u64, Fault> {
        self.load_linear(
            Privilege::Supervisor,
            self.system_address(base, offset, size)?,
            size,
        )
    }

    /// Writes to a descriptor table or a TSS.
    pub(crate) fn store_system(
        &mut self,
        base: u64,
        offset: u64,
        size: usize,
        value: u64,
    ) -> Result<(), Fault> {
        self.store_linear(
            Privilege::Supervisor,
            self.system_address(base, offset, size)?,
            size,
            value,
        )
    }

    /// Reads memory by linear address, whatever the rights, and returns how many bytes were mapped. The guest cannot
    /// tell, and no device is touched.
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
