//! The port and MMIO address spaces.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use vm_memory::{MmapRegion, VolatileMemory};
use vmm_memory::{PAGE_SIZE, to_usize};
use vmm_sys_util::eventfd::EventFd;

use crate::bits::low_u16;

/// A device's registers. An access has any length, and may run past the end of the device's range.
pub trait BusDevice: Send + Sync {
    /// Serves a read at `offset` from the start of the range. `data` arrives full of ones.
    fn read(&self, offset: u64, data: &mut [u8]);
    /// Serves a write at `offset` from the start of the range.
    fn write(&self, offset: u64, data: &[u8]);
}

/// Lets an engine serve the guest's most frequent MMIO accesses without an exit.
///
/// The device behind the address still serves accesses that do reach the bus.
pub trait Doorbells: Send + Sync {
    /// Signals `event` on each four-byte write of `value`, or on any write if there is no value.
    fn register(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()>;
    /// Undoes [`register`](Self::register).
    fn unregister(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()>;
    /// Answers reads of the page at `address` from `window`, for good. Returns false if the host
    /// cannot do that.
    fn map_window(&self, address: u64, window: &Arc<Window>) -> io::Result<bool>;
}

/// A page of 32-bit registers in the host's memory.
pub struct Window(MmapRegion);

impl Window {
    /// A page of zeros.
    pub fn new() -> io::Result<Self> {
        MmapRegion::new(to_usize(PAGE_SIZE))
            .map(Self)
            .map_err(io::Error::other)
    }

    /// The page's address in this process.
    pub fn host_address(&self) -> u64 {
        self.0.as_ptr() as u64
    }

    fn register(&self, offset: u32) -> Option<&AtomicU32> {
        self.0.get_atomic_ref(offset as usize).ok()
    }

    /// The register at an offset, if there is one.
    pub fn get(&self, offset: u32) -> Option<u32> {
        self.register(offset).map(|register| register.load(SeqCst))
    }

    /// Changes the register at an offset, if there is one.
    pub fn set(&self, offset: u32, value: u32) {
        if let Some(register) = self.register(offset) {
            register.store(value, SeqCst);
        }
    }
}

/// Another device has part of the range.
#[derive(Debug, thiserror::Error)]
#[error("the addresses {0:#x?} are in use")]
pub struct Overlap(Range<u64>);

struct Entry {
    range: Range<u64>,
    device: Arc<dyn BusDevice>,
}

/// One address space. An access goes, whole, to the device that has its first byte.
#[derive(Default)]
pub struct Bus {
    /// In ascending order.
    entries: RwLock<Vec<Entry>>,
}

impl Bus {
    /// Gives a range to a device.
    pub fn insert(&self, range: Range<u64>, device: Arc<dyn BusDevice>) -> Result<(), Overlap> {
        let mut entries = self.entries.write();
        let index = entries.partition_point(|entry| entry.range.end <= range.start);
        if let Some(next) = entries.get(index)
            && next.range.start < range.end
        {
            return Err(Overlap(range));
        }
        entries.insert(index, Entry { range, device });
        Ok(())
    }

    /// Gives a device the range that the platform's layout reserves for it.
    pub fn insert_fixed(&self, start: impl Into<u64>, size: u64, device: Arc<dyn BusDevice>) {
        let start = start.into();
        self.insert(start..start + size, device)
            .expect("the platform's fixed ranges are disjoint");
    }

    /// Gives `count` ports to a device whose registers are a byte wide.
    pub(crate) fn insert_ports(&self, first: u16, count: u16, device: Arc<dyn PortDevice>) {
        let ports = first..first + count;
        self.insert_fixed(first, count.into(), Arc::new(Bytewise { ports, device }));
    }

    /// The device at an address, and the offset in its range.
    fn find(&self, address: u64) -> Option<(Arc<dyn BusDevice>, u64)> {
        let entries = self.entries.read();
        let index = entries.partition_point(|entry| entry.range.end <= address);
        let entry = entries.get(index)?;
        let offset = address.checked_sub(entry.range.start)?;
        Some((entry.device.clone(), offset))
    }

    /// Reads, and returns whether a device answered. If none did, the data is all ones.
    pub fn read(&self, address: u64, data: &mut [u8]) -> bool {
        data.fill(0xff);
        let Some((device, offset)) = self.find(address) else {
            return false;
        };
        device.read(offset, data);
        true
    }

    /// Writes, and returns whether a device took the data.
    pub fn write(&self, address: u64, data: &[u8]) -> bool {
        let Some((device, offset)) = self.find(address) else {
            return false;
        };
        device.write(offset, data);
        true
    }
}

/// A device whose registers are a byte wide. As on ISA, a wider access reaches consecutive ports.
pub(crate) trait PortDevice: Send + Sync {
    fn read_port(&self, port: u16) -> u8;
    fn write_port(&self, port: u16, value: u8);
}

struct Bytewise {
    ports: Range<u16>,
    device: Arc<dyn PortDevice>,
}

impl Bytewise {
    fn ports_from(&self, offset: u64) -> Range<u16> {
        self.ports.start + low_u16(offset)..self.ports.end
    }
}

impl BusDevice for Bytewise {
    fn read(&self, offset: u64, data: &mut [u8]) {
        for (port, byte) in self.ports_from(offset).zip(data) {
            *byte = self.device.read_port(port);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        for (port, &byte) in self.ports_from(offset).zip(data) {
            self.device.write_port(port, byte);
        }
    }
}

/// The little-endian value of the first eight bytes.
pub fn value_of(data: &[u8]) -> u64 {
    data.iter()
        .take(8)
        .rev()
        .fold(0, |value, &byte| (value << 8) | u64::from(byte))
}

/// Answers a read from an image of the registers. Zeros follow its end.
pub fn read_image(image: &[u8], offset: u64, data: &mut [u8]) {
    let source = image.get(to_usize(offset)..).unwrap_or_default();
    let (covered, rest) = data.split_at_mut(source.len().min(data.len()));
    covered.copy_from_slice(&source[..covered.len()]);
    rest.fill(0);
}

/// Applies a write to an image of the registers. What lies beyond its end is dropped.
pub fn write_image(image: &mut [u8], offset: u64, data: &[u8]) {
    let target = image.iter_mut().skip(to_usize(offset));
    for (byte, &new) in target.zip(data) {
        *byte = new;
    }
}
