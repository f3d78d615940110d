//! Boots a disk from its first sector, with SeaBIOS and SYSLINUX.

use vmm_testkit::{Engine, Process, assets, on_both_engines};

use crate::program;

on_both_engines!(seabios_and_syslinux_boot_linux);

const DISK: &str = r#"
    mkdir root
    cp "$(command -v busybox)" root
    cat >root/init <<'END'
#!/busybox sh
/busybox --install -s /
export PATH=/
mkdir sys
mount -t sysfs sys sys
echo "cpus: $(nproc), pci:" $(cat sys/bus/pci/devices/*/device), \
    "acpi:" $(ls sys/firmware/acpi/tables | grep '^[A-Z]')
poweroff -f
END
    chmod +x root/init
    (cd root && find . | cpio --quiet -o -H newc) >initrd
    printf '%s\n' 'DEFAULT linux' 'LABEL linux' 'KERNEL vmlinuz' 'INITRD initrd' \
        'APPEND console=ttyS0 quiet panic=-1' >syslinux.cfg
    mkfs.vfat -C disk 32768
    syslinux disk
    mcopy -i disk "$1" initrd syslinux.cfg ::
    rm -r root initrd syslinux.cfg"#;

fn seabios_and_syslinux_boot_linux(engine: Engine) {
    let disk = assets::cached("syslinux", DISK, &[&assets::cloud_kernel()]).join("disk");
    engine.host(|| {
        let mut command = program();
        command.args(["--accel", engine.accel(), "--cpus", "2"]);
        command.args(["--firmware", "/usr/share/seabios/bios-256k.bin"]);
        command.args(["--disk", &format!("{},ro", disk.display())]);
        Process::run(&mut command, "")
            .expect_status(0)
            .expect_stdout("Booting from Hard Disk")
            .expect_stdout("cpus: 2, pci: 0x1237 0x1042, acpi: APIC DSDT FACP FACS MCFG")
            .expect_stdout("Power down");
    });
}
