//! The machine's devices. None knows which engine runs the guest.
//!
//! A [`chipset::Chipset`] holds the buses and the devices that every machine has. Locks are taken
//! in one order: a device, then the interrupt controllers, then a local APIC, then the clock's
//! timers.

pub mod bus;
pub mod chipset;
pub mod clock;
pub mod interrupts;
pub mod lapic;
pub mod legacy;
pub mod pci;
pub mod random;
pub mod saved;

/// The low byte of a register.
pub const fn low_u8(value: u64) -> u8 {
    value.to_le_bytes()[0]
}

/// The low word of a register.
pub const fn low_u16(value: u64) -> u16 {
    (value & 0xffff) as u16
}

/// The low doubleword of a register.
pub const fn low_u32(value: u64) -> u32 {
    (value & 0xffff_ffff) as u32
}
