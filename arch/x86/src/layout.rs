//! The guest-physical memory map.
//!
//! ```text
//! 0           boot structures, in conventional memory
//! 640 KiB     reserved, backed by RAM: MP and ACPI tables, or the firmware's shadow
//! 1 MiB       RAM: kernel, initrd
//! 3 GiB       PCI window, interrupt controllers, virtio-mmio, firmware
//! 4 GiB       the rest of RAM
//! above RAM   pmem, hot-plugged memory, 64-bit PCI window (see `device_memory`)
//! ```

use std::ops::Range;

/// One kibibyte.
pub const KIB: u64 = 1 << 10;
/// One mebibyte.
pub const MIB: u64 = 1 << 20;
/// One gibibyte.
pub const GIB: u64 = 1 << 30;

/// The BIOS data area's word in which Linux says what kind of reset it wants.
pub const RESET_FLAG: u64 = 0x472;
/// The boot GDT.
pub const GDT: u64 = 0x500;
/// The boot IDT, which has no valid gate.
pub const IDT: u64 = 0x540;
/// The boot TSS.
pub const TSS: u64 = 0x580;
/// Linux's `boot_params`, PVH's `hvm_start_info` or Multiboot's information, and the lists that
/// they point to.
pub const BOOT_INFO: Range<u64> = 0x6000..0x8000;
/// The first stack pointer.
pub const BOOT_STACK: u64 = 0x8ff0;
/// The boot page tables.
pub const PAGE_TABLES: Range<u64> = 0x9000..0xf000;
/// The command line, and Multiboot's other strings.
pub const CMDLINE: Range<u64> = 0x2_0000..0x3_0000;
/// RAM that the guest is told to leave alone: the EBDA, the video hole and the BIOS area.
pub const LEGACY_HOLE: Range<u64> = 0x9_fc00..MIB;
/// The MP table of a boot without firmware. It starts in the last KiB of conventional memory, where
/// a kernel looks for it.
pub const MP_TABLE: u64 = LEGACY_HOLE.start;
/// The ACPI tables of a boot without firmware. The RSDP comes first, where a scan of the BIOS area
/// finds it.
pub const ACPI_TABLES: Range<u64> = 0xe_0000..MIB;
/// Where a copy of the firmware's end appears below 1 MiB, for real-mode code.
pub const FIRMWARE_SHADOW: Range<u64> = 0xc_0000..MIB;

/// The hole in RAM below 4 GiB.
pub const MMIO_HOLE: Range<u64> = 3 * GIB..4 * GIB;
/// Where 32-bit PCI BARs go.
pub const PCI_WINDOW: Range<u64> = MMIO_HOLE.start..IOAPIC;
/// The I/O APIC's registers.
pub const IOAPIC: u64 = 0xfec0_0000;
/// Pages for virtio-mmio and other platform devices.
pub const PLATFORM_DEVICES: Range<u64> = 0xfec1_0000..0xfed0_0000;
/// Memory-mapped configuration space of PCI bus 0.
pub const PCI_ECAM: Range<u64> = 0xfed0_0000..0xfee0_0000;
/// The local APIC's registers, and the start of the MSI address range.
pub const LOCAL_APIC: u64 = 0xfee0_0000;
/// The page that KVM on Intel needs for an identity map.
pub const KVM_IDENTITY_MAP: u64 = 0xfeff_c000;
/// The three pages that KVM on Intel needs for a TSS.
pub const KVM_TSS: u64 = 0xfeff_d000;
/// The memory of QEMU's `pc-testdev`.
pub const TEST_DEVICE: Range<u64> = 0xff00_0000..0xff01_0000;
/// Room for firmware. An image ends where this does, so that it holds the reset vector.
pub const FIRMWARE: Range<u64> = 0xff80_0000..4 * GIB;

/// The most RAM that a guest can have. With [`device_memory`] it fits in 40 address bits.
pub const MAX_RAM: u64 = 512 * GIB;
/// The end of all guest-physical addresses.
pub const ADDRESS_LIMIT: u64 = 1 << 40;
/// The most vCPUs that a guest can have.
pub const MAX_CPUS: u8 = 32;

/// The ranges that `size` bytes of RAM occupy: one from address zero, and one from 4 GiB if that is
/// not enough.
pub fn ram_ranges(size: u64) -> Vec<Range<u64>> {
    let low = size.min(MMIO_HOLE.start);
    [0..low, MMIO_HOLE.end..MMIO_HOLE.end + (size - low)]
        .into_iter()
        .filter(|range| !range.is_empty())
        .collect()
}

/// The free addresses above `ram_size` bytes of RAM, for pmem, hot-plugged memory and 64-bit BARs.
///
/// Hosts may have as few as 36 address bits, so allocate from the start.
pub fn device_memory(ram_size: u64) -> Range<u64> {
    let high_ram = ram_size.saturating_sub(MMIO_HOLE.start);
    let start = (MMIO_HOLE.end + high_ram).next_multiple_of(GIB);
    start..ADDRESS_LIMIT
}

/// What a range of the memory map is for. The numbers are those of E820, which PVH and Multiboot
/// share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum MemoryKind {
    /// Free for the guest to use.
    Ram = 1,
    /// To be left alone.
    Reserved = 2,
}

/// The memory map that a kernel gets when it is booted without firmware, in ascending order.
pub fn memory_map(ram_size: u64) -> Vec<(Range<u64>, MemoryKind)> {
    let mut map = vec![
        (0..LEGACY_HOLE.start, MemoryKind::Ram),
        (LEGACY_HOLE, MemoryKind::Reserved),
        (PCI_ECAM, MemoryKind::Reserved),
        (KVM_IDENTITY_MAP..TEST_DEVICE.start, MemoryKind::Reserved),
    ];
    for range in ram_ranges(ram_size) {
        let extended = range.start.max(MIB)..range.end;
        if !extended.is_empty() {
            map.push((extended, MemoryKind::Ram));
        }
    }
    map.sort_by_key(|(range, _)| range.start);
    map
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ram_skips_the_hole_and_loses_nothing() {
        assert_eq!(ram_ranges(6 * GIB), [0..3 * GIB, 4 * GIB..7 * GIB]);
        for size in [2 * MIB, 3 * GIB, 3 * GIB + MIB, MAX_RAM] {
            let ranges = ram_ranges(size);
            let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
            assert_eq!(total, size);
            for range in &ranges {
                assert!(range.end <= device_memory(size).start);
            }
            for [(lower, _), (upper, _)] in memory_map(size).array_windows() {
                assert!(lower.end <= upper.start);
            }
        }
    }
}
