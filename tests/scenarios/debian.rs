//! Boots a whole Debian from a disk.

use std::time::Duration;

use vmm_testkit::{Engine, Process, assets, net, on_both_engines, output, shell, tempdir};

use crate::vmm;

on_both_engines!(systemd_downloads_a_file_and_leaves_a_clean_disk);

fn systemd_downloads_a_file_and_leaves_a_clean_disk(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let image = assets::debian_disk();
    engine.host_isolated(|| {
        let directory = tempdir().unwrap();
        let disk = assets::copy(&image, directory.path());
        net::make_tap();
        let file = net::random_bytes(2 << 20);
        let port = net::serve_http(net::HOST, file.clone());

        // On a loaded host, a nested guest can take longer to find its console than systemd waits
        // by default.
        let cmdline = "net.ifnames=0 systemd.default_timeout_start_sec=900";
        let mut command = vmm(engine, &kernel);
        command.args(["--cpus", "2", "--cmdline", cmdline]);
        command.args(["--net", &format!("tap={}", net::TAP)]);
        command.arg("--disk").arg(&disk);
        let mut guest = Process::start(&mut command).with_patience(Duration::from_secs(900));
        guest.expect("debian login: ");
        guest.send("root\n");
        guest.expect(":~# ");
        guest.send(format!(
            "{}; busybox wget -qO file http://{}:{port}/; \
             echo $(nproc) $(cat /proc/1/comm); poweroff\n",
            net::GUEST_SETUP,
            net::HOST
        ));
        guest
            .finish()
            .expect_status(0)
            .expect_stdout("2 systemd")
            .expect_stdout("Power down");

        let check = r#"
            e2fsck -fn "$1" >&2
            dumpe2fs -h "$1" | grep -c needs_recovery ||
                debugfs -R 'cat /root/file' "$1" | sha256sum"#;
        let findings = output(shell(check).arg(&disk));
        assert_eq!(findings.trim(), format!("0\n{}", net::sha256(&file)));
    });
}

/// Five minutes in a full run, and otherwise ten seconds.
#[test]
fn stress_ng_verifies_on_four_software_vcpus() {
    let seconds = if vmm_testkit::full_run() { 300 } else { 10 };
    let mut command = vmm(Engine::Soft, &assets::cloud_kernel());
    command.args(["--cpus", "4", "--mem", "1G", "--cmdline", "init=/none"]);
    command.args(["--disk", &format!("{},ro", assets::debian_disk().display())]);
    let patience = Duration::from_secs(seconds + 600);
    let mut guest = Process::start(&mut command).with_patience(patience);
    let report = guest.ask(&format!(
        "mount -t proc proc /mnt/proc; mount -t sysfs sys /mnt/sys
        mount -t devtmpfs dev /mnt/dev; mount -t tmpfs tmp /mnt/tmp
        chroot /mnt stress-ng --verify --metrics-brief --temp-path /tmp --timeout {seconds} \
            --cpu 2 --vm 2 --vm-bytes 64M --atomic 4 --futex 2 --fork 2 2>&1; echo status $?"
    ));
    println!("{report}");
    assert!(report.contains("successful run completed"), "{report}");
    assert!(report.ends_with("status 0"), "{report}");
    assert!(!report.contains("fail:"), "{report}");
    crate::linux::check_log_and_power_off(guest);
}
