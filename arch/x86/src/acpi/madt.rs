//! The table of interrupt controllers (ACPI 6.5, 5.2.12).

use acpi_tables::sdt::Sdt;
use zerocopy::{Immutable, IntoBytes};

use super::irq;
use super::tables::{HEADER_SIZE, table};
use crate::layout;

const PCAT_COMPAT: u32 = 1;
const ENABLED: u32 = 1;
const ISA: u8 = 0;
const ALL_PROCESSORS: u8 = 0xff;

// The MPS INTI flags.
const AS_THE_BUS: u16 = 0;
const LEVEL_ACTIVE_HIGH: u16 = 0x0d;

/// What follows the header.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Fields {
    local_interrupt_controller_address: u32,
    flags: u32,
}

/// An interrupt controller structure, after its type and its length.
trait Structure: IntoBytes + Immutable {
    const TYPE: u8;
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct LocalApic {
    processor_uid: u8,
    apic_id: u8,
    flags: u32,
}

impl Structure for LocalApic {
    const TYPE: u8 = 0;
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct IoApic {
    id: u8,
    reserved: u8,
    address: u32,
    global_system_interrupt_base: u32,
}

impl Structure for IoApic {
    const TYPE: u8 = 1;
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct InterruptSourceOverride {
    bus: u8,
    source: u8,
    global_system_interrupt: u32,
    flags: u16,
}

impl Structure for InterruptSourceOverride {
    const TYPE: u8 = 2;
}

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct LocalApicNmi {
    processor_uid: u8,
    flags: u16,
    lint: u8,
}

impl Structure for LocalApicNmi {
    const TYPE: u8 = 4;
}

fn push<S: Structure>(body: &mut Vec<u8>, structure: S) {
    let length = u8::try_from(2 + size_of::<S>()).expect("the structures are short");
    body.extend([S::TYPE, length]);
    body.extend(structure.as_bytes());
}

fn low(address: u64) -> u32 {
    u32::try_from(address).expect("the interrupt controllers lie below 4 GiB")
}

pub fn build(cpus: u8) -> Sdt {
    let fields = Fields {
        local_interrupt_controller_address: low(layout::LOCAL_APIC),
        flags: PCAT_COMPAT,
    };
    let mut body = fields.as_bytes().to_vec();
    for cpu in 0..cpus {
        let local_apic = LocalApic {
            processor_uid: cpu,
            apic_id: cpu,
            flags: ENABLED,
        };
        push(&mut body, local_apic);
    }
    let io_apic = IoApic {
        id: 0,
        reserved: 0,
        address: low(layout::IOAPIC),
        global_system_interrupt_base: 0,
    };
    push(&mut body, io_apic);
    let timer = InterruptSourceOverride {
        bus: ISA,
        source: irq::TIMER,
        global_system_interrupt: irq::TIMER_PIN.into(),
        flags: AS_THE_BUS,
    };
    push(&mut body, timer);
    let sci = InterruptSourceOverride {
        bus: ISA,
        source: irq::SCI,
        global_system_interrupt: irq::SCI.into(),
        flags: LEVEL_ACTIVE_HIGH,
    };
    push(&mut body, sci);
    let nmi = LocalApicNmi {
        processor_uid: ALL_PROCESSORS,
        flags: AS_THE_BUS,
        lint: 1,
    };
    push(&mut body, nmi);

    let mut madt = table(b"APIC", HEADER_SIZE, 5);
    madt.append_slice(&body);
    madt
}
