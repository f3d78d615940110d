//! The ACPI tables, read back by following their pointers. Linux and SeaBIOS judge them in the scenarios.

use vmm_x86::acpi::{Platform, Tables, VirtioMmio};
use vmm_x86::layout::{ACPI_TABLES, MAX_CPUS};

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
        let number = |bytes: &[u8]| {
            bytes
                .iter()
                .rev()
                .fold(0, |value, &byte| value << 8 | usize::from(byte))
        };
        let is_summed =
            |bytes: &[u8]| bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0;
        let follow = |pointer: &[u8]| {
            let start = &image[number(pointer) - usize::try_from(base).unwrap()..];
            &start[..number(&start[4..8])]
        };
        assert!(
            image.starts_with(b"RSD PTR ") && is_summed(&image[..20]) && is_summed(&image[..36])
        );
        for (root, size) in [(follow(&image[16..20]), 4), (follow(&image[24..32]), 8)] {
            let mut found: Vec<_> = root[36..].chunks(size).map(follow).collect();
            found.extend([follow(&found[0][40..44]), follow(&found[0][140..148])]);
            assert!(is_summed(root) && found.iter().all(|table| is_summed(table)));
            assert_eq!(
                found
                    .iter()
                    .map(|table| &table[..4])
                    .collect::<Vec<_>>()
                    .concat(),
                b"FACPAPICMCFGDSDTDSDT"
            );
            assert!(
                follow(&found[0][36..40]).starts_with(b"FACS")
                    && number(&found[0][36..40]) % 64 == 0
            );
        }
    }
}
