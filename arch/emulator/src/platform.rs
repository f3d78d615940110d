//! All that lies outside the processor.

use std::any::Any;
use std::ptr::NonNull;

use crate::memory::bus_lock::BusLock;

/// 4 KiB of host memory that hold a page of the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostPage(pub(crate) NonNull<u8>);

#[allow(
    unsafe_code,
    reason = "this is where the platform vouches for its memory"
)]
impl HostPage {
    /// # Safety
    /// `start` must be aligned to 4 KiB, and that many bytes there must stay mapped for as long as
    /// the [`Cpu`](crate::Cpu) that gets the page lives. They must be writable if they are given
    /// for a write. No Rust reference may cover them while the processor runs.
    #[inline]
    pub unsafe fn new(start: *mut u8) -> Self {
        // SAFETY: mapped memory is not at address zero.
        Self(unsafe { NonNull::new_unchecked(start) })
    }
}

// SAFETY: the page is plain memory, which every thread may reach.
#[allow(unsafe_code, reason = "see above")]
unsafe impl Send for HostPage {}

/// What serves one kind of access to a page of the guest-physical address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    /// Memory, which the processor reaches directly.
    Memory(HostPage),
    /// [`Platform::mmio_read`] and [`Platform::mmio_write`]. This is the answer for a write to ROM
    /// too.
    Device,
}

/// The machine around one processor. Addresses are guest-physical.
///
/// The processor asks for an interrupt when it starts to run, and again after each one that it
/// takes. So a platform raises [`Attention`](crate::Attention) whenever one may have become
/// deliverable, even through a call made here.
pub trait Platform: Any + Send {
    /// What lies at the page-aligned `address`. Memory given for a `write` may be written from then
    /// on, until [`Cpu::revoke_write`](crate::Cpu::revoke_write) or
    /// [`Cpu::forget_memory`](crate::Cpu::forget_memory).
    fn page(&mut self, address: u64, write: bool) -> Page;

    /// Asks to cache code from a page of memory. A platform that agrees calls
    /// [`Cpu::invalidate_code`](crate::Cpu::invalidate_code) when anything but this processor
    /// writes to it.
    fn claim_code(&mut self, address: u64) -> bool;

    /// Says that no code from the page is cached any more.
    fn release_code(&mut self, address: u64);

    /// The machine's lock for the atomic operations that the host cannot do.
    fn bus_lock(&self) -> BusLock;

    /// Reads 1 to 8 bytes within one page of a device.
    fn mmio_read(&mut self, address: u64, data: &mut [u8]);

    /// Writes 1 to 8 bytes within one page of a device.
    fn mmio_write(&mut self, address: u64, data: &[u8]);

    /// Reads 1, 2 or 4 bytes from a port.
    fn port_read(&mut self, port: u16, data: &mut [u8]);

    /// Writes 1, 2 or 4 bytes to a port.
    fn port_write(&mut self, port: u16, data: &[u8]);

    /// Reads an MSR that `CpuState` does not hold. `None` raises #GP.
    fn read_msr(&mut self, index: u32) -> Option<u64>;

    /// Writes an MSR that `CpuState` does not hold. `false` raises #GP.
    fn write_msr(&mut self, index: u32, value: u64) -> bool;

    /// The time-stamp counter.
    fn tsc(&mut self) -> u64;

    /// The task-priority class of the local APIC.
    fn cr8(&mut self) -> u8;

    /// Sets the task-priority class, which is below 16.
    fn set_cr8(&mut self, value: u8);

    /// Takes the vector of the external interrupt that is to be delivered now, if there is one.
    fn acknowledge_interrupt(&mut self) -> Option<u8>;

    /// Whether the local APIC is enabled in IA32_APIC_BASE. CPUID hides one that is not.
    fn has_apic(&mut self) -> bool {
        true
    }

    /// FERR#: an unmasked x87 exception is pending while CR0.NE is clear. A PC answers with IRQ 13.
    fn fpu_error(&mut self) {}

    /// The guest is waiting in a loop, perhaps for a processor that has no host core.
    fn pause(&mut self) {}
}
