//! The fixed tables, by the field offsets of ACPI 6.5, 5.2.

use acpi_tables::sdt::{GenericAddress, Sdt};

use super::{ALIGNMENT, Blob, Platform, RTC_CENTURY, Tables, dsdt, irq, port};
use crate::layout;

const OEM: [u8; 6] = *b"VMM   ";
const HEADER_SIZE: u32 = 36;
const CHECKSUM: usize = 9;

fn table(signature: &[u8; 4], size: u32, revision: u8) -> Sdt {
    Sdt::new(*signature, size, revision, OEM, *b"MICROVM ", 1)
}

impl Blob {
    /// Makes the field of `size` bytes at `position` point to `target` in the file of tables.
    fn point(&mut self, position: usize, size: usize, target: usize) {
        self.bytes[position..position + size].copy_from_slice(&target.to_le_bytes()[..size]);
        self.pointers.push(position..position + size);
    }

    /// Appends a table, and returns its offset.
    fn add(&mut self, table: &Sdt) -> usize {
        let start = self.bytes.len().next_multiple_of(8);
        self.bytes.resize(start, 0);
        self.bytes.extend(table.as_slice());
        self.bytes[start + CHECKSUM] = 0;
        self.checksums
            .push((start + CHECKSUM, start..self.bytes.len()));
        start
    }

    /// Appends the RSDT or the XSDT, whose entries have `size` bytes.
    fn add_root(&mut self, signature: &[u8; 4], size: usize, entries: &[usize]) -> usize {
        let mut root = table(signature, HEADER_SIZE, 1);
        root.append_slice(&vec![0; size * entries.len()]);
        let start = self.add(&root);
        for (index, &entry) in entries.iter().enumerate() {
            self.point(start + HEADER_SIZE as usize + index * size, size, entry);
        }
        start
    }
}

impl Tables {
    /// Builds the tables.
    pub fn new(platform: &Platform) -> Self {
        const FADT_FIRMWARE_CTRL: usize = 36;
        const FADT_DSDT: usize = 40;
        const FADT_X_DSDT: usize = 140;
        // The FACS has no checksum, and comes first for its alignment.
        let mut tables = Blob {
            bytes: b"FACS\x40".to_vec(),
            ..Blob::default()
        };
        tables.bytes.resize(ALIGNMENT, 0);
        let mut definitions = table(b"DSDT", HEADER_SIZE, 2);
        definitions.append_slice(&dsdt::build(platform));
        let definitions = tables.add(&definitions);
        let fixed = tables.add(&fadt());
        tables.point(fixed + FADT_FIRMWARE_CTRL, 4, 0);
        tables.point(fixed + FADT_DSDT, 4, definitions);
        tables.point(fixed + FADT_X_DSDT, 8, definitions);
        let mut entries = vec![fixed, tables.add(&madt(platform.cpus))];
        entries.extend(platform.pci.then(|| tables.add(&mcfg())));
        let (rsdt, xsdt) = (
            tables.add_root(b"RSDT", 4, &entries),
            tables.add_root(b"XSDT", 8, &entries),
        );

        let bytes = [
            &b"RSD PTR \0"[..],
            &OEM,
            &[2],
            &[0; 4],
            &36u32.to_le_bytes(),
            &[0; 12],
        ]
        .concat();
        let mut rsdp = Blob {
            bytes,
            pointers: Vec::new(),
            checksums: vec![(8, 0..20), (32, 0..36)],
        };
        rsdp.point(16, 4, rsdt);
        rsdp.point(24, 8, xsdt);
        Self { rsdp, tables }
    }
}

/// There is no SMI command port, so the machine is always in ACPI mode.
fn fadt() -> Sdt {
    const HAS_8042: u16 = 1 << 1;
    const NO_VGA: u16 = 1 << 2;
    const WBINVD: u32 = 1 << 0;
    const C1_SUPPORTED: u32 = 1 << 2;
    const NO_SLEEP_BUTTON: u32 = 1 << 5;
    const NO_RTC_WAKE_STATUS: u32 = 1 << 6;
    const RESET_REGISTER: u32 = 1 << 10;
    const HEADLESS: u32 = 1 << 12;
    const UNSUPPORTED_LATENCY: u16 = 0xfff;
    let mut fadt = table(b"FACP", 276, 6);
    fadt.write_u16(46, irq::SCI.into());
    for (address_field, length_field, port, length) in [
        (56, 88, port::PM1_EVENT, 4),
        (64, 89, port::PM1_CONTROL, 2),
        (76, 91, port::PM_TIMER, 4),
        (80, 92, port::GPE0, 2),
    ] {
        fadt.write_u32(address_field, port.into());
        fadt.write_u8(length_field, length);
    }
    fadt.write(96, [UNSUPPORTED_LATENCY; 2]);
    fadt.write_u8(108, RTC_CENTURY);
    fadt.write_u16(109, HAS_8042 | NO_VGA);
    fadt.write_u32(
        112,
        WBINVD | C1_SUPPORTED | NO_SLEEP_BUTTON | NO_RTC_WAKE_STATUS | RESET_REGISTER | HEADLESS,
    );
    fadt.write(
        116,
        GenericAddress::io_port_address::<u8>(port::RESET_CONTROL),
    );
    fadt.write_u8(128, 0x06);
    fadt
}

fn madt(cpus: u8) -> Sdt {
    const HAS_PICS: u32 = 1;
    const ENABLED: u8 = 1;
    const LEVEL_ACTIVE_HIGH: u8 = 0x0d;
    let mut madt = table(b"APIC", HEADER_SIZE + 8, 5);
    madt.write_bytes(36, &layout::LOCAL_APIC.to_le_bytes()[..4]);
    madt.write_u32(40, HAS_PICS);
    let mut entries: Vec<u8> = (0..cpus)
        .flat_map(|cpu| [0, 8, cpu, cpu, ENABLED, 0, 0, 0])
        .collect();
    // The I/O APIC, whose pins are the interrupts from zero.
    entries.extend(
        [1, 12, 0, 0]
            .into_iter()
            .chain(layout::IOAPIC.to_le_bytes()),
    );
    // Two overrides of ISA's defaults.
    entries.extend([2, 10, 0, irq::TIMER, 2, 0, 0, 0, 0, 0]);
    entries.extend([2, 10, 0, irq::SCI, irq::SCI, 0, 0, 0, LEVEL_ACTIVE_HIGH, 0]);
    // NMI is on every processor's LINT1.
    entries.extend([4, 6, 0xff, 0, 0, 1]);
    madt.append_slice(&entries);
    madt
}

/// One range of configuration space, for bus 0 of segment 0.
fn mcfg() -> Sdt {
    let mut mcfg = table(b"MCFG", HEADER_SIZE + 24, 1);
    mcfg.write_u64(44, layout::PCI_ECAM.start);
    mcfg
}
