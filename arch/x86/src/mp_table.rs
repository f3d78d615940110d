//! The MP table (Intel's MultiProcessor Specification 1.4, chapter 4), by which a kernel without
//! ACPI finds its processors, the I/O APIC and the interrupt lines.

use zerocopy::{Immutable, IntoBytes};

use crate::acpi::{Platform, irq};
use crate::cpuid::Cpuid;
use crate::layout;

const SPEC_REV: u8 = 4;
const LOCAL_APIC_VERSION: u8 = 0x14;
const IO_APIC_VERSION: u8 = 0x20;
const IO_APIC_ID: u8 = 0;
const ALL_LOCAL_APICS: u8 = 0xff;
const PCI_SLOTS: std::ops::Range<u8> = 1..32;
/// A PCI bus has its own number as its ID.
const PCI_BUS: u8 = 0;
const ISA_BUS: u8 = 1;

// The types of entries, which must come in this order.
const PROCESSOR: u8 = 0;
const BUS: u8 = 1;
const IO_APIC: u8 = 2;
const IO_INTERRUPT: u8 = 3;
const LOCAL_INTERRUPT: u8 = 4;

// The types of interrupts.
const INT: u8 = 0;
const NMI: u8 = 1;
const EXT_INT: u8 = 3;

const ENABLED: u8 = 1;
const BOOTSTRAP_PROCESSOR: u8 = 2;
/// The polarity and the trigger mode: high and by edge on ISA, low and by level on PCI.
const AS_THE_BUS: u16 = 0;

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct FloatingPointer {
    signature: [u8; 4],
    physical_address: u32,
    /// In units of 16 bytes.
    length: u8,
    spec_rev: u8,
    checksum: u8,
    /// Zeros say that there is a table, and that the APICs start in virtual wire mode.
    feature_information: [u8; 5],
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Header {
    signature: [u8; 4],
    base_table_length: u16,
    spec_rev: u8,
    checksum: u8,
    oem_id: [u8; 8],
    product_id: [u8; 12],
    oem_table_pointer: u32,
    oem_table_size: u16,
    entry_count: u16,
    local_apic_address: u32,
    extended_table_length: u16,
    extended_table_checksum: u8,
    reserved: u8,
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Processor {
    entry_type: u8,
    local_apic_id: u8,
    local_apic_version: u8,
    cpu_flags: u8,
    cpu_signature: u32,
    feature_flags: u32,
    reserved: [u8; 8],
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Bus {
    entry_type: u8,
    id: u8,
    bus_type: [u8; 6],
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct IoApic {
    entry_type: u8,
    id: u8,
    version: u8,
    flags: u8,
    address: u32,
}

/// An interrupt's way to a pin of an I/O APIC, or of a local one.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Interrupt {
    entry_type: u8,
    interrupt_type: u8,
    flags: u16,
    source_bus_id: u8,
    source_bus_irq: u8,
    destination_apic_id: u8,
    destination_pin: u8,
}

#[derive(Default)]
struct Entries {
    bytes: Vec<u8>,
    count: u16,
}

impl Entries {
    fn push(&mut self, entry: impl IntoBytes + Immutable) {
        self.bytes.extend(entry.as_bytes());
        self.count += 1;
    }

    fn add_processors(&mut self, count: u8, cpuid: &Cpuid) {
        let [cpu_signature, _, _, feature_flags] = cpuid.leaf(1, 0);
        for id in 0..count {
            let role = if id == 0 { BOOTSTRAP_PROCESSOR } else { 0 };
            self.push(Processor {
                entry_type: PROCESSOR,
                local_apic_id: id,
                local_apic_version: LOCAL_APIC_VERSION,
                cpu_flags: ENABLED | role,
                cpu_signature,
                feature_flags,
                reserved: [0; 8],
            });
        }
    }

    fn add_bus(&mut self, id: u8, bus_type: [u8; 6]) {
        self.push(Bus {
            entry_type: BUS,
            id,
            bus_type,
        });
    }

    fn add_io_interrupt(&mut self, source_bus_id: u8, source_bus_irq: u8, destination_pin: u8) {
        self.push(Interrupt {
            entry_type: IO_INTERRUPT,
            interrupt_type: INT,
            flags: AS_THE_BUS,
            source_bus_id,
            source_bus_irq,
            destination_apic_id: IO_APIC_ID,
            destination_pin,
        });
    }

    fn add_io_interrupts(&mut self, platform: &Platform) {
        if platform.pci {
            for slot in PCI_SLOTS {
                // The low two bits name the device's pin, and zero is INTA.
                self.add_io_interrupt(PCI_BUS, slot << 2, irq::pci(slot));
            }
        }
        self.add_io_interrupt(ISA_BUS, irq::TIMER, irq::TIMER_PIN);
        // A virtio-mmio device is named by its line, so Linux must take those past 15 for ISA's.
        let virtio_lines = platform.virtio_mmio.iter().map(|slot| slot.line);
        let high_lines = virtio_lines.filter(|&line| line >= irq::PIC_LINES);
        for line in (0..irq::PIC_LINES).chain(high_lines) {
            if ![irq::TIMER, irq::TIMER_PIN].contains(&line) {
                self.add_io_interrupt(ISA_BUS, line, line);
            }
        }
    }

    fn add_local_interrupt(&mut self, interrupt_type: u8, apic_id: u8, lint: u8) {
        self.push(Interrupt {
            entry_type: LOCAL_INTERRUPT,
            interrupt_type,
            flags: AS_THE_BUS,
            source_bus_id: ISA_BUS,
            source_bus_irq: 0,
            destination_apic_id: apic_id,
            destination_pin: lint,
        });
    }

    fn of(platform: &Platform, cpuid: &Cpuid) -> Self {
        let mut entries = Self::default();
        entries.add_processors(platform.cpus, cpuid);
        if platform.pci {
            entries.add_bus(PCI_BUS, *b"PCI   ");
        }
        entries.add_bus(ISA_BUS, *b"ISA   ");
        entries.push(IoApic {
            entry_type: IO_APIC,
            id: IO_APIC_ID,
            version: IO_APIC_VERSION,
            flags: ENABLED,
            address: low(layout::IOAPIC),
        });
        entries.add_io_interrupts(platform);
        entries.add_local_interrupt(EXT_INT, 0, 0);
        entries.add_local_interrupt(NMI, ALL_LOCAL_APICS, 1);
        entries
    }
}

fn low(address: u64) -> u32 {
    u32::try_from(address).expect("the table and the interrupt controllers lie below 4 GiB")
}

/// The byte that makes these sum to zero.
fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().copied().fold(0, u8::wrapping_sub)
}

/// The image to be written at [`layout::MP_TABLE`]. `cpuid` is that of any vCPU.
pub fn build(platform: &Platform, cpuid: &Cpuid) -> Vec<u8> {
    let mut pointer = FloatingPointer {
        signature: *b"_MP_",
        physical_address: low(layout::MP_TABLE + size_of::<FloatingPointer>() as u64),
        length: 1,
        spec_rev: SPEC_REV,
        checksum: 0,
        feature_information: [0; 5],
    };
    pointer.checksum = checksum(pointer.as_bytes());

    let entries = Entries::of(platform, cpuid);
    let length = size_of::<Header>() + entries.bytes.len();
    let mut header = Header {
        signature: *b"PCMP",
        base_table_length: length.try_into().expect("there are few entries"),
        spec_rev: SPEC_REV,
        checksum: 0,
        oem_id: *b"VMM     ",
        product_id: *b"MICROVM     ",
        oem_table_pointer: 0,
        oem_table_size: 0,
        entry_count: entries.count,
        local_apic_address: low(layout::LOCAL_APIC),
        extended_table_length: 0,
        extended_table_checksum: 0,
        reserved: 0,
    };
    header.checksum = checksum(&[header.as_bytes(), &entries.bytes].concat());
    [pointer.as_bytes(), header.as_bytes(), &entries.bytes].concat()
}
