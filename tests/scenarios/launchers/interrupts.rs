//! Many devices for a kernel that goes without ACPI, or without the I/O APIC.

use std::fs;
use std::path::Path;

use vmm_testkit::{Engine, Process, assets, on_both_engines, tempdir};

use crate::vmm;

on_both_engines!(every_disk_works_with_noapic, every_disk_works_without_acpi);

/// As many devices as each transport takes.
const ON_MMIO: usize = 17;
const ON_PCI: usize = 31;

/// Boots 3 vCPUs with `count` disks, and these words on the kernel's command line. A read ends only if its disk's interrupt arrives.
fn check_disks(engine: Engine, kernel: &Path, words: &str, count: usize) -> Process {
    let directory = tempdir().unwrap();
    let mut command = vmm(engine, kernel);
    command.args(["--cpus", "3", "--cmdline", &format!("root= {words}")]);
    if count == ON_PCI {
        command.arg("--enable-pci");
    }
    command.current_dir(&directory);
    for number in 0..count {
        let name = number.to_string();
        fs::write(directory.path().join(&name), format!("{name:4096}")).unwrap();
        command.args(["--disk", &name]);
    }
    let mut guest = Process::start(&mut command);
    // The init says that it has no root.
    guest.ask("");
    let numbers: Vec<_> = (0..count).map(|number| number.to_string()).collect();
    let read = "for disk in /dev/vd*; do cat $disk & done | xargs -n1 | sort -n | xargs";
    assert_eq!(guest.ask(read), numbers.join(" "));
    assert_eq!(guest.ask("nproc"), "3");
    guest
}

/// The interrupt controllers that the disks are on, by Linux's names.
fn controllers(guest: &mut Process) -> String {
    guest.ask("awk '/virtio/ { print $5 }' /proc/interrupts | sort -u")
}

/// firecracker-containerd boots so.
fn every_disk_works_with_noapic(engine: Engine) {
    let kernel = assets::any_kernel();
    engine.host(|| {
        let mut guest = check_disks(engine, &kernel, "noapic", ON_MMIO);
        assert_eq!(controllers(&mut guest), "XT-PIC");
    });
}

/// Kata boots so. No kernel of Debian's finds MMIO devices without ACPI.
fn every_disk_works_without_acpi(engine: Engine) {
    if assets::skips_small_kernel() {
        return;
    }
    let kernel = assets::small_kernel().join("bzImage");
    engine.host(|| {
        let mut guest = check_disks(engine, &kernel, "acpi=off", ON_MMIO);
        assert_eq!(controllers(&mut guest), "IO-APIC");
    });
}

/// Debian's cloud kernel does not read the MP table.
#[test]
fn the_mp_table_leads_to_the_lines_of_pci_devices() {
    let kernel = assets::generic_kernel();
    let mut guest = check_disks(Engine::Soft, &kernel, "acpi=off pci=nomsi", ON_PCI);
    assert_eq!(controllers(&mut guest), "IO-APIC");
    assert_eq!(
        guest.ask("dmesg | grep -iE 'bios bug|mp table|MP-BIOS'"),
        ""
    );
}
