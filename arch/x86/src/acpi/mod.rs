//! The ACPI tables (ACPI 6.5), and the fixed resources that they describe.
//!
//! The tables are built once, with a list of their pointers and checksums. The monitor applies that list itself, or
//! hands it to firmware as a script for QEMU's table loader.

mod dsdt;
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

const RSDP_FILE: &str = "etc/acpi/rsdp";
const TABLES_FILE: &str = "etc/acpi/tables";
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

/// Bytes whose pointers still hold offsets into the file of tables, and whose checksums are still zero.
#[derive(Default)]
struct Blob {
    bytes: Vec<u8>,
    pointers: Vec<Range<usize>>,
    /// Each checksum's position, with what it covers.
    checksums: Vec<(usize, Range<usize>)>,
}

impl Blob {
    fn relocated(&self, tables_address: u64) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for field in &self.pointers {
            let offset = bytes[field.clone()]
                .iter()
                .rev()
                .fold(0, |value, &byte| value << 8 | u64::from(byte));
            bytes[field.clone()]
                .copy_from_slice(&(tables_address + offset).to_le_bytes()[..field.len()]);
        }
        for (position, covered) in &self.checksums {
            bytes[*position] = bytes[covered.clone()]
                .iter()
                .fold(0u8, |sum, &byte| sum.wrapping_sub(byte));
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
    /// The image to be written at `address`, which is below 4 GiB and a multiple of 64. The RSDP comes first.
    pub fn place(&self, address: u64) -> Vec<u8> {
        let tables_address = address + ALIGNMENT as u64;
        let mut image = self.rsdp.relocated(tables_address);
        image.resize(ALIGNMENT, 0);
        image.extend(self.tables.relocated(tables_address));
        image
    }

    /// The fw_cfg files from which firmware places the tables.
    pub fn firmware_files(&self) -> Vec<(&'static str, Vec<u8>)> {
        const ALLOCATE: usize = 1;
        const ADD_POINTER: usize = 2;
        const ADD_CHECKSUM: usize = 3;
        const HIGH_MEMORY: usize = 1;
        const BIOS_AREA: usize = 2;
        let mut script = Vec::new();
        // A command is 128 bytes: its number, names of 56 bytes, then numbers. Where the last is a single byte, the
        // zeros that pad it to four are reserved.
        let mut command = |number: usize, names: &[&str], numbers: &[usize]| {
            let end = script.len() + 128;
            script.extend(&number.to_le_bytes()[..4]);
            script.extend(
                names
                    .iter()
                    .flat_map(|name| name.bytes().chain(std::iter::repeat(0)).take(56)),
            );
            script.extend(
                numbers
                    .iter()
                    .flat_map(|number| number.to_le_bytes().into_iter().take(4)),
            );
            script.resize(end, 0);
        };
        command(ALLOCATE, &[RSDP_FILE], &[16, BIOS_AREA]);
        command(ALLOCATE, &[TABLES_FILE], &[ALIGNMENT, HIGH_MEMORY]);
        for (name, blob) in [(TABLES_FILE, &self.tables), (RSDP_FILE, &self.rsdp)] {
            for field in &blob.pointers {
                command(
                    ADD_POINTER,
                    &[name, TABLES_FILE],
                    &[field.start, field.len()],
                );
            }
            for (position, covered) in &blob.checksums {
                command(
                    ADD_CHECKSUM,
                    &[name],
                    &[*position, covered.start, covered.len()],
                );
            }
        }
        vec![
            (RSDP_FILE, self.rsdp.bytes.clone()),
            (TABLES_FILE, self.tables.bytes.clone()),
            ("etc/table-loader", script),
        ]
    }
}
