//! The ACPI tables (ACPI 6.5), and the fixed resources that they describe.
//!
//! The tables are built once, with a list of their pointers and checksums. The monitor applies that
//! list itself, or hands it to firmware as a script for QEMU's table loader.

mod dsdt;
mod fadt;
mod loader;
mod madt;
mod tables;

use std::ops::Range;

use crate::layout;

/// The ports of the devices that the tables name.
#[allow(
    missing_docs,
    reason = "each constant bears its device's or register's name"
)]
pub mod port {
    pub const KEYBOARD_DATA: u16 = 0x60;
    pub const KEYBOARD_COMMAND: u16 = 0x64;
    pub const RTC: u16 = 0x70;
    pub const COM1: u16 = 0x3f8;
    pub const PM1_EVENT: u16 = 0x600;
    pub const PM1_CONTROL: u16 = 0x604;
    pub const PM_TIMER: u16 = 0x608;
    pub const GPE0: u16 = 0x60c;
    pub const PCI_ADDRESS: u16 = 0xcf8;
    pub const RESET_CONTROL: u16 = 0xcf9;
    pub const PCI_DATA: u16 = 0xcfc;
}

/// The interrupt lines of the devices that the tables name.
#[allow(missing_docs, reason = "each constant bears its device's name")]
pub mod irq {
    pub const TIMER: u8 = 0;
    pub const KEYBOARD: u8 = 1;
    pub const COM1: u8 = 4;
    pub const RTC: u8 = 8;
    pub const SCI: u8 = 9;

    /// The I/O APIC's pin that the timer is wired to. Every other line has the pin of its number.
    pub const TIMER_PIN: u8 = 2;
    /// How many lines reach the PICs too.
    pub const PIC_LINES: u8 = 16;

    /// The line behind INTA of a PCI slot.
    pub const fn pci(slot: u8) -> u8 {
        16 + slot % 8
    }
}

/// The address of the VM generation ID's 16 bytes: the last page for platform devices.
pub const GENERATION_ID: u64 = layout::PLATFORM_DEVICES.end - 0x1000;
/// The general-purpose event that announces a new generation.
pub const GENERATION_GPE: u8 = 0;
/// The value of SLP_TYP that powers off.
pub const SLEEP_TYPE_OFF: u8 = 0;
/// The CMOS byte that holds the century.
pub const RTC_CENTURY: u8 = 0x32;

/// The FACS needs the most.
const ALIGNMENT: usize = 64;

/// The place of one virtio-mmio device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VirtioMmio {
    /// The start of its page of registers.
    pub address: u32,
    /// Its edge-triggered interrupt line.
    pub line: u8,
}

/// What differs between machines.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Platform {
    /// The number of vCPUs. Their APIC IDs count from zero.
    pub cpus: u8,
    /// Whether there is a PCI bus.
    pub pci: bool,
    /// The virtio-mmio devices, in the order in which the guest should find them.
    pub virtio_mmio: Vec<VirtioMmio>,
}

/// Bytes whose pointers still hold offsets into the file of tables, and whose checksums are still
/// zero.
#[derive(Default)]
struct Blob {
    bytes: Vec<u8>,
    pointers: Vec<Range<usize>>,
    checksums: Vec<Checksum>,
}

/// A byte that makes a range sum to zero.
struct Checksum {
    position: usize,
    covers: Range<usize>,
}

impl Blob {
    fn relocated(&self, tables_address: u64) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for place in &self.pointers {
            let field = &mut bytes[place.clone()];
            let mut offset = [0; 8];
            offset[..place.len()].copy_from_slice(field);
            let address = tables_address + u64::from_le_bytes(offset);
            field.copy_from_slice(&address.to_le_bytes()[..place.len()]);
        }
        for checksum in &self.checksums {
            let covered = &bytes[checksum.covers.clone()];
            let sum = covered.iter().copied().fold(0, u8::wrapping_add);
            bytes[checksum.position] = sum.wrapping_neg();
        }
        bytes
    }
}

/// The tables of one machine, not yet at any address.
pub struct Tables {
    rsdp: Blob,
    tables: Blob,
}

impl Tables {
    /// The image to be written at `address`, which is below 4 GiB and a multiple of 64. The RSDP
    /// comes first.
    pub fn place(&self, address: u64) -> Vec<u8> {
        let tables_address = address + ALIGNMENT as u64;
        let mut image = self.rsdp.relocated(tables_address);
        image.resize(ALIGNMENT, 0);
        image.extend(self.tables.relocated(tables_address));
        image
    }
}
