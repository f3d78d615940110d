//! The flags, requests and config files of launchers, with the fields that their source sends.
//!
//! Both attach placeholder drives, and put a container's disk behind one later.

use std::fs;
use std::path::Path;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::namespace::isolated;
use vmm_testkit::{Process, assets, net, run_in, tempdir};

use crate::api::shell_disk;
use crate::program;

fn start(directory: &Path, flags: &[&str]) -> Monitor {
    Monitor::start(program().env("VMM_ACCEL", "soft").args(flags), directory)
}

fn drive(id: &str, path: &Path, is_read_only: bool) -> Value {
    json!({
        "drive_id": id,
        "path_on_host": path,
        "is_read_only": is_read_only,
        "is_root_device": false,
    })
}

/// Waits until the guest's disk has this many sectors, and returns the word that it starts with.
fn first_word(guest: &mut Process, disk: &str, sectors: u32) -> String {
    guest.ask(&format!(
        "until [ $(cat /sys/block/{disk}/size) = {sectors} ]; do sleep 0.1; done
        dd if=/dev/{disk} count=1 2>/dev/null | xargs"
    ))
}

fn write_disk(path: &Path, word: &str, sectors: usize) {
    let size = 512 * sectors;
    fs::write(path, format!("{word:size$}")).unwrap();
}

/// firecracker-containerd at be68640, through firecracker-go-sdk at 6fb280e.
#[test]
fn firecracker_containerd() {
    const STUBS: usize = 12;
    let kernel = assets::any_kernel();
    let root = shell_disk();
    isolated(|| {
        let directory = tempdir().unwrap();
        let place = |name: &str| directory.path().join(name);
        net::make_tap();
        run_in(&directory, "mkfifo fc-logs.fifo fc-metrics.fifo");
        let mut monitor = start(directory.path(), &["--id", "a-vm"]);
        let api = &mut monitor.api;

        api.get("/machine-config");
        let logger =
            json!({"log_path": "fc-logs.fifo", "show_level": true, "show_log_origin": false});
        api.put("/logger", &logger);
        api.put("/metrics", &json!({"metrics_path": "fc-metrics.fifo"}));
        let size =
            json!({"cpu_template": "T2", "mem_size_mib": 128, "smt": false, "vcpu_count": 1});
        api.put("/machine-config", &size);
        assert_eq!(api.get("/machine-config")["cpu_template"], "T2");
        let boot_args = "console=ttyS0 noapic reboot=k panic=1 pci=off nomodules rw";
        let source = json!({"boot_args": boot_args, "kernel_image_path": kernel});
        api.put("/boot-source", &source);
        let mut root_drive = drive("root_drive", &root, true);
        root_drive["is_root_device"] = true.into();
        api.put("/drives/root_drive", &root_drive);
        for number in 0..STUBS {
            let name = format!("ctrstub{number}");
            write_disk(&place(&name), &name, 1);
            let stub = drive(&name, name.as_ref(), false);
            api.put(&format!("/drives/{name}"), &stub);
        }
        let interface = json!({"host_dev_name": net::TAP, "iface_id": "1"});
        api.put("/network-interfaces/1", &interface);
        let vsock =
            json!({"guest_cid": 0, "uds_path": "firecracker.vsock", "vsock_id": "agent_api"});
        api.put("/vsock", &vsock);
        api.act("InstanceStart");

        let guest = &mut monitor.process;
        guest.expect("ready");
        guest.ask("dmesg -n 1");
        assert_eq!(first_word(guest, "vdm", 1), "ctrstub11");
        write_disk(&place("snapshot"), "container", 8);
        let patch = |path| json!({"drive_id": "ctrstub11", "path_on_host": path});
        api.patch("/drives/ctrstub11", &patch("snapshot"));
        assert_eq!(first_word(guest, "vdm", 8), "container");
        api.patch("/drives/ctrstub11", &patch("ctrstub11"));
        assert_eq!(first_word(guest, "vdm", 1), "ctrstub11");

        guest.terminate();
        assert_eq!(monitor.process.finish().signal, Some(libc::SIGTERM));
    });
}

/// Kata Containers at 7c6ba40, without the jailer. Its root is a partition, and ours a whole disk.
#[test]
fn kata_containers() {
    const POOL: usize = 8;
    if assets::skips_small_kernel() {
        return;
    }
    let kernel = assets::small_kernel().join("vmlinux");
    let root = shell_disk();
    isolated(|| {
        let directory = tempdir().unwrap();
        let place = |name: &str| directory.path().join(name);
        net::make_tap();
        run_in(&directory, "mkfifo logs.fifo metrics.fifo");
        let mut drives = vec![drive("rootfs", &root, true)];
        for number in 0..POOL {
            let name = format!("drive_{number}");
            fs::write(place(&name), "").unwrap();
            drives.push(drive(&name, &place(&name), false));
        }
        let boot_args = "root=/dev/vda ro rootfstype=ext4 pci=off reboot=k panic=1 iommu=off \
            net.ifnames=0 random.trust_cpu=on acpi=off console=ttyS0";
        let config = json!({
            "boot-source": {"boot_args": boot_args, "kernel_image_path": kernel},
            "machine-config": {"mem_size_mib": 256, "smt": false, "vcpu_count": 2},
            "drives": drives,
            "vsock": {"guest_cid": 3, "uds_path": "kata.hvsock", "vsock_id": "root"},
            "network-interfaces": [{
                "guest_mac": "06:00:00:00:00:07",
                "host_dev_name": net::TAP,
                "iface_id": "eth0",
                "rx_rate_limiter": {},
                "tx_rate_limiter": {},
            }],
            "logger": {"level": "Error", "log_path": "logs.fifo"},
            "metrics": {"metrics_path": "metrics.fifo"},
        });
        fs::write(place("fcConfig.json"), config.to_string()).unwrap();
        let mut monitor = start(directory.path(), &["--config-file", "fcConfig.json"]);
        assert_eq!(monitor.api.get("/")["state"], "Running");

        let guest = &mut monitor.process;
        guest.expect("ready");
        assert_eq!(guest.ask("dmesg -n 1; nproc"), "2");
        let address = guest.ask("cat /sys/class/net/eth0/address");
        assert_eq!(address, "06:00:00:00:00:07");

        let patch = json!({"drive_id": "drive_7", "path_on_host": place("drive_7")});
        write_disk(&place("snapshot"), "container", 8);
        run_in(&directory, "mount --bind snapshot drive_7");
        monitor.api.patch("/drives/drive_7", &patch);
        assert_eq!(first_word(guest, "vdi", 8), "container");
        run_in(&directory, "umount -l drive_7");
        monitor.api.patch("/drives/drive_7", &patch);
        assert_eq!(first_word(guest, "vdi", 0), "");
    });
}
