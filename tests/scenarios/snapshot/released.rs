//! Snapshots that the first release has written, which every later one must load and run on.
//!
//! `cargo xtask fixtures` made the two archives with every device. Their processor has the vendor
//! of the host that made them, which KVM on another cannot offer. So they run on the software
//! engine.

use std::fs;
use std::path::Path;
use std::process::Command;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::namespace::isolated;
use vmm_testkit::net::{self, HOST, random_bytes, sha256};
use vmm_testkit::puppet::machine::{EveryDevice, Transport};
use vmm_testkit::{
    Engine, RELEASED_PROGRAM, assets, full_run, on_both_engines, output, run_in, shell, skip,
    tempdir, until,
};

use super::ticker::{await_ticks, check_count};
use super::{restore, start};

on_both_engines!(a_whole_linux_runs_on);

fn unpack(fixture: &str, directory: &Path) {
    let archive = assets::repository().join("tests/fixtures").join(fixture);
    output(
        shell(r#"tar -xzf "$1""#)
            .arg(archive)
            .current_dir(directory),
    );
}

fn run_program(directory: &Path, arguments: &str) -> String {
    let mut command = crate::program();
    output(command.args(arguments.split(' ')).current_dir(directory))
}

/// Makes the snapshot `diff` whole, at the cost of `full`.
fn merge_the_diff(directory: &Path) {
    run_program(directory, "merge-snapshots full.memory diff.memory");
    fs::rename(directory.join("full.memory"), directory.join("diff.memory")).unwrap();
}

/// SIGTERM, so that the monitor removes its socket.
fn stop(monitor: Monitor) {
    monitor.process.terminate();
    assert_eq!(monitor.process.finish().signal, Some(libc::SIGTERM));
}

/// The fixture was saved by the first release, and is never made again.
#[test]
fn a_snapshot_of_format_1_still_runs() {
    let directory = tempdir().unwrap();
    unpack("snapshot-1.tar.gz", directory.path());
    let version = run_program(directory.path(), "--describe-snapshot ticker.state");
    assert_eq!(version, "v1.0.0\n");
    let mut monitor = restore(Engine::Soft, directory.path(), "ticker");
    await_ticks(&mut monitor, 5);
    let before = fs::read_to_string(directory.path().join("ticker.console")).unwrap();
    check_count(&(before + &monitor.process.kill().stdout));
}

#[test]
fn every_device_on_mmio_runs_on() {
    every_device_runs_on(Transport::Mmio, "every-device-mmio.tar.gz");
}

#[test]
fn every_device_on_pci_runs_on() {
    every_device_runs_on(Transport::Pci, "every-device-pci.tar.gz");
}

/// A user of the first release cannot get a share, the user-mode network or firmware into a
/// snapshot by flags or requests. Its format has them though, so the fixtures have them too.
fn every_device_runs_on(transport: Transport, fixture: &str) {
    isolated(|| {
        let directory = tempdir().unwrap();
        let directory = directory.path();
        unpack(fixture, directory);
        net::make_tap();
        let machine = EveryDevice::new(transport, directory);
        let run_on = |name: &str, rounds_so_far| {
            let mut monitor = start(Engine::Soft, directory);
            monitor.load_with(name, json!({}));
            let config = fs::read(directory.join(format!("{name}.config"))).unwrap();
            let config: Value = serde_json::from_slice(&config).unwrap();
            assert_eq!(monitor.api.get("/vm/config"), config);
            monitor.resume();
            machine.notice_restore(&mut monitor);
            machine.use_devices(&mut monitor, rounds_so_far);
            monitor
        };

        stop(run_on("full", 1));
        merge_the_diff(directory);
        let mut monitor = run_on("diff", 2);

        // Nothing of it is lost in a snapshot of this release's.
        monitor.save("new", "Full");
        stop(monitor);
        let mut monitor = restore(Engine::Soft, directory, "new");
        machine.notice_restore(&mut monitor);
        machine.use_devices(&mut monitor, 3);
    });
}

/// A Linux's memory is too large to keep, so this needs the released program itself.
fn a_whole_linux_runs_on(engine: Engine) {
    let Some(released) = std::env::var_os(RELEASED_PROGRAM) else {
        let what = format!("the first release's program, in {RELEASED_PROGRAM}");
        if full_run() {
            return skip::missing(what);
        }
        return skip::left_to_full_run(format!("it needs {what}"));
    };
    let released = assets::repository().join(released);
    let kernel = assets::cloud_kernel();
    engine.host_isolated(|| {
        net::make_tap();
        for transport in [None, Some("--enable-pci")] {
            let directory = tempdir().unwrap();
            let directory = directory.path();
            let mut command = Command::new(&released);
            command.args(["--accel", engine.accel(), "--cpu", "x86-64-v2"]);
            let mut old = Monitor::start(command.args(transport), directory);
            boot_linux(&mut old, &kernel, directory);
            use_devices(&mut old, directory, 1);
            old.save("full", "Full");
            old.resume();
            use_devices(&mut old, directory, 2);
            old.save("diff", "Diff");
            stop(old);

            let mut new = restore(engine, directory, "full");
            use_devices(&mut new, directory, 2);
            stop(new);
            merge_the_diff(directory);
            let mut new = restore(engine, directory, "diff");
            use_devices(&mut new, directory, 3);
            stop(new);
        }
    });
}

const METADATA: &str = "169.254.77.1";

/// The root has no init, so the guest stays in the built-in shell, with its drivers loaded.
fn boot_linux(monitor: &mut Monitor, kernel: &Path, directory: &Path) {
    let make_files = "truncate -s 2M root disk pmem; mke2fs -qF -t ext4 root";
    run_in(directory, make_files);
    let drive = |name: &str| {
        let is_root = name == "root";
        json!({"drive_id": name, "path_on_host": name, "is_root_device": is_root})
    };
    let interface = json!({"iface_id": "n", "host_dev_name": net::TAP});
    let metadata = json!({"network_interfaces": ["n"], "ipv4_address": METADATA});
    let balloon = json!({"amount_mib": 0, "deflate_on_oom": true, "stats_polling_interval_s": 1});
    monitor.api.put_all(&[
        ("/drives/root", drive("root")),
        ("/drives/disk", drive("disk")),
        ("/pmem/p", json!({"id": "p", "path_on_host": "pmem"})),
        ("/network-interfaces/n", interface),
        ("/mmds/config", metadata),
        ("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"})),
        ("/entropy", json!({})),
        ("/balloon", balloon),
        ("/hotplug/memory", json!({"total_size_mib": 128})),
    ]);
    let boot_args = "console=ttyS0 quiet panic=-1 init=/none memhp_default_state=online_movable";
    let source = json!({"kernel_image_path": kernel, "boot_args": boot_args});
    let size = json!({"vcpu_count": 2, "mem_size_mib": 256, "track_dirty_pages": true});
    monitor.boot(&source, &size);
    monitor.process.ask(&format!(
        "dmesg -n 1; round=0; {}; ip route add {METADATA} dev eth0",
        net::GUEST_SETUP
    ));
}

fn use_devices(monitor: &mut Monitor, directory: &Path, round: u64) {
    let Monitor { process, api, .. } = monitor;
    let count = process.ask("round=$((round + 1)); echo $round");
    assert_eq!(count, round.to_string());

    // Data comes over the network, and goes to the disk and to persistent memory.
    let data = random_bytes(256 << 10);
    let port = net::serve_http(HOST, data.clone());
    let digest = process.ask(&format!(
        "wget -qO /data http://{HOST}:{port}/
        for device in vdb pmem0; do dd if=/data of=/dev/$device bs=64k conv=fsync; done 2>/dev/null
        dd if=/dev/vdb bs=64k count=4 iflag=direct 2>/dev/null | sha256sum"
    ));
    assert_eq!(digest, sha256(&data));
    for name in ["disk", "pmem"] {
        assert!(fs::read(directory.join(name)).unwrap().starts_with(&data));
    }

    api.put("/mmds", &json!({"round": count}));
    let answer = process.ask(&format!("wget -qO- http://{METADATA}/round"));
    assert_eq!(answer, count);
    assert_eq!(process.ask("head -c 4096 /dev/hwrng | wc -c"), "4096");

    // The guest's driver answers, by refusing a port at which nothing listens.
    let stream = crate::faults::client(&directory.join("vsock"), "CONNECT 52\n");
    assert_eq!(crate::faults::hear::<1>(&stream), "");

    let mib = 8 * round;
    api.patch("/balloon", &json!({"amount_mib": mib}));
    api.patch("/hotplug/memory", &json!({"requested_size_mib": mib}));
    until("the guest has given and taken memory", || {
        api.get("/balloon/statistics")["actual_mib"] == mib
            && api.get("/hotplug/memory")["plugged_size_mib"] == mib
    });
    let troubles = process.ask("dmesg | grep -E 'WARNING: CPU|Call Trace|Oops|BUG|I/O error'");
    assert_eq!(troubles, "");
}
