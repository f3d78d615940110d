//! The machine that every load test uses: the small kernel, a shell, and a disk.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Process, assets};

pub const MEMORY_MIB: u32 = 64;
pub const BOOT_ARGS: &str = "console=ttyS0 quiet reboot=k panic=-1";
pub const READY: &str = "shell is ready";
pub const SECTOR: u64 = 512;

/// Makes the file `disk` in a new `directory`, with room for this many sectors.
pub fn make_disk(directory: &Path, sectors: u64) {
    std::fs::create_dir_all(directory).unwrap();
    let disk = File::create(directory.join("disk")).unwrap();
    disk.set_len(sectors * SECTOR).unwrap();
}

/// A monitor without a machine.
pub fn launch(vmm: &Path, directory: &Path) -> Monitor {
    Monitor::start(Command::new(vmm).args(["--level", "Warning"]), directory)
}

/// Starts the machine, with more devices and more for the kernel's command line. It does not wait
/// for [`READY`].
pub fn boot(monitor: &mut Monitor, devices: &[(&str, Value)], boot_args: &str) {
    let disk = json!({
        "drive_id": "d",
        "path_on_host": "disk",
        "is_root_device": false,
        "cache_type": "Writeback",
    });
    monitor.api.put("/drives/d", &disk);
    monitor.api.put_all(devices);
    let source = json!({
        "kernel_image_path": assets::small_kernel().join("bzImage"),
        "initrd_path": assets::shell_initrd(),
        "boot_args": format!("{BOOT_ARGS} {boot_args}"),
    });
    monitor.boot(
        &source,
        &json!({"vcpu_count": 1, "mem_size_mib": MEMORY_MIB}),
    );
}

/// What [`write_record`] puts in a sector.
pub fn record(number: u16) -> String {
    format!("{number:0>512}")
}

/// Has the guest write a record and flush it.
pub fn write_record(guest: &mut Process, sector: u16, number: u16) {
    let script = format!(
        "printf %0512d {number} | dd of=/dev/vda seek={sector} conv=fsync 2>/dev/null; echo $?"
    );
    assert_eq!(guest.ask(&script), "0");
}

/// Has the guest read a sector, past its cache.
pub fn read_record(guest: &mut Process, sector: u16) -> String {
    guest.ask(&format!(
        "dd if=/dev/vda skip={sector} count=1 iflag=direct 2>/dev/null"
    ))
}

/// Has the guest reset itself, which must end the monitor.
pub fn shut_down(guest: Process) {
    guest.send("reboot -f\n");
    guest.finish().expect_status(0);
}
