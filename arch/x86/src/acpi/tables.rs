//! Puts the tables together, under the pointer and the root tables that lead to them (ACPI 6.5,
//! 5.2).

use std::mem::offset_of;

use acpi_tables::sdt::Sdt;
use zerocopy::{Immutable, IntoBytes};

use super::{Blob, Checksum, Platform, Tables, dsdt, fadt, madt};
use crate::layout;

const OEM: [u8; 6] = *b"VMM   ";
pub const HEADER_SIZE: u32 = 36;
/// The offset of the checksum in a table's header.
const CHECKSUM: usize = 9;
const RSDP_SIZE: u32 = 36;
const FACS_SIZE: u32 = 64;

/// The root system description pointer (5.2.5.3).
#[derive(IntoBytes, Immutable, Default)]
#[repr(C, packed)]
struct Rsdp {
    signature: [u8; 8],
    /// Covers the fields before `length`, which are those of ACPI 1.0.
    checksum: u8,
    oem_id: [u8; 6],
    revision: u8,
    rsdt_address: u32,
    length: u32,
    xsdt_address: u64,
    extended_checksum: u8,
    reserved: [u8; 3],
}

pub fn table(signature: &[u8; 4], size: u32, revision: u8) -> Sdt {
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
        self.checksums.push(Checksum {
            position: start + CHECKSUM,
            covers: start..self.bytes.len(),
        });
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
        // The FACS has no checksum, and comes first for its alignment.
        let mut tables = Blob {
            bytes: facs(),
            ..Blob::default()
        };

        let mut definitions = table(b"DSDT", HEADER_SIZE, 2);
        definitions.append_slice(&dsdt::build(platform));
        let definitions = tables.add(&definitions);

        let fixed = tables.add(&fadt::build());
        tables.point(fixed + fadt::FIRMWARE_CTRL, 4, 0);
        tables.point(fixed + fadt::DSDT, 4, definitions);
        tables.point(fixed + fadt::X_DSDT, 8, definitions);

        let mut entries = vec![fixed];
        entries.push(tables.add(&madt::build(platform.cpus)));
        if platform.pci {
            entries.push(tables.add(&mcfg()));
        }
        let rsdt = tables.add_root(b"RSDT", 4, &entries);
        let xsdt = tables.add_root(b"XSDT", 8, &entries);
        Self {
            rsdp: rsdp(rsdt, xsdt),
            tables,
        }
    }
}

/// The pointer to the root tables at these offsets.
fn rsdp(rsdt: usize, xsdt: usize) -> Blob {
    let fields = Rsdp {
        signature: *b"RSD PTR ",
        oem_id: OEM,
        revision: 2,
        length: RSDP_SIZE,
        ..Rsdp::default()
    };
    let checksums = vec![
        Checksum {
            position: offset_of!(Rsdp, checksum),
            covers: 0..offset_of!(Rsdp, length),
        },
        Checksum {
            position: offset_of!(Rsdp, extended_checksum),
            covers: 0..size_of::<Rsdp>(),
        },
    ];
    let mut rsdp = Blob {
        bytes: fields.as_bytes().to_vec(),
        pointers: Vec::new(),
        checksums,
    };
    rsdp.point(offset_of!(Rsdp, rsdt_address), 4, rsdt);
    rsdp.point(offset_of!(Rsdp, xsdt_address), 8, xsdt);
    rsdp
}

/// The firmware control structure (5.2.10): a signature, a length, and zeros.
fn facs() -> Vec<u8> {
    let mut bytes = b"FACS".to_vec();
    bytes.extend(FACS_SIZE.to_le_bytes());
    bytes.resize(FACS_SIZE as usize, 0);
    bytes
}

/// One range of configuration space, for bus 0 of segment 0.
fn mcfg() -> Sdt {
    const SIZE: u32 = 60;
    const BASE_ADDRESS: usize = 44;
    let mut mcfg = table(b"MCFG", SIZE, 1);
    mcfg.write_u64(BASE_ADDRESS, layout::PCI_ECAM.start);
    mcfg
}
