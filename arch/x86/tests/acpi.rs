//! The ACPI tables, read back by following their pointers. Linux and SeaBIOS judge them in the
//! scenarios.

use std::ops::Range;

use vmm_x86::acpi::{Platform, Tables, VirtioMmio};
use vmm_x86::layout::{ACPI_TABLES, MAX_CPUS};

// The places of fields (ACPI 6.5, 5.2.5.3, 5.2.6 and 5.2.9).
const RSDP_OF_ACPI_1: Range<usize> = 0..20;
const RSDP: Range<usize> = 0..36;
const RSDT_ADDRESS: Range<usize> = 16..20;
const XSDT_ADDRESS: Range<usize> = 24..32;
const SIGNATURE: Range<usize> = 0..4;
const LENGTH: Range<usize> = 4..8;
const HEADER_SIZE: usize = 36;
const FIRMWARE_CTRL: Range<usize> = 36..40;
const DSDT: Range<usize> = 40..44;
const X_DSDT: Range<usize> = 140..148;

fn number(field: &[u8]) -> usize {
    let mut bytes = [0; 8];
    bytes[..field.len()].copy_from_slice(field);
    usize::from_le_bytes(bytes)
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().copied().fold(0, u8::wrapping_add)
}

#[test]
fn the_largest_machines_tables_are_whole_wherever_they_are_placed() {
    let virtio_mmio = (0..24)
        .map(|line| VirtioMmio {
            address: 0xfec1_0000,
            line,
        })
        .collect();
    let tables = Tables::new(&Platform {
        cpus: MAX_CPUS,
        pci: true,
        virtio_mmio,
    });
    for base in [ACPI_TABLES.start, 0xbfff_0040] {
        let image = tables.place(base);
        assert!(image.len() as u64 <= ACPI_TABLES.end - ACPI_TABLES.start);
        let follow = |pointer: &[u8]| {
            let start = &image[number(pointer) - usize::try_from(base).unwrap()..];
            &start[..number(&start[LENGTH])]
        };
        assert!(image.starts_with(b"RSD PTR "));
        assert_eq!(sum(&image[RSDP_OF_ACPI_1]), 0);
        assert_eq!(sum(&image[RSDP]), 0);
        for pointer in [RSDT_ADDRESS, XSDT_ADDRESS] {
            let entry_size = pointer.len();
            let root = follow(&image[pointer]);
            assert_eq!(sum(root), 0);

            let mut found: Vec<_> = root[HEADER_SIZE..].chunks(entry_size).map(follow).collect();
            let fadt = found[0];
            found.extend([follow(&fadt[DSDT]), follow(&fadt[X_DSDT])]);
            for table in &found {
                assert_eq!(sum(table), 0);
            }
            let signatures: Vec<_> = found.iter().map(|table| &table[SIGNATURE]).collect();
            assert_eq!(signatures, [b"FACP", b"APIC", b"MCFG", b"DSDT", b"DSDT"]);

            let facs = &fadt[FIRMWARE_CTRL];
            assert!(follow(facs).starts_with(b"FACS"));
            assert_eq!(number(facs) % 64, 0);
        }
    }
}
