//! Snapshots of a running Linux.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_testkit::api::json;
use vmm_testkit::monitor::{Monitor, snapshot_files};
use vmm_testkit::namespace::isolated;
use vmm_testkit::{Engine, assets, net, on_both_engines, output, shell, tempdir};

use super::{restore, start};

on_both_engines!(
    checksums_hold_under_load,
    clones_differ_and_keep_time,
    vsock_survives_a_pause_and_is_reset_by_a_restore
);

/// A kernel, and an initrd that runs what the console sends.
struct Linux(PathBuf, PathBuf);

impl Linux {
    fn new() -> Self {
        Self(assets::any_kernel(), assets::any_kernels_initrd())
    }

    fn boot(&self, monitor: &mut Monitor) {
        let source = json!({"kernel_image_path": self.0, "initrd_path": self.1, "boot_args": "console=ttyS0 quiet panic=-1"});
        monitor.boot(
            &source,
            &json!({"vcpu_count": 2, "mem_size_mib": 128, "track_dirty_pages": true}),
        );
        monitor.process.expect("shell is ready");
    }
}

fn drive(name: &str, path: &Path, read_only: bool) -> vmm_testkit::api::Value {
    json!({"drive_id": name, "path_on_host": path, "is_root_device": false, "is_read_only": read_only})
}

fn uptime(monitor: &mut Monitor) -> f64 {
    monitor
        .process
        .ask("cut -d' ' -f1 /proc/uptime")
        .parse()
        .unwrap()
}

fn check_log(monitor: &mut Monitor) {
    assert_eq!(
        monitor
            .process
            .ask("dmesg | grep -E -A20 'WARNING: CPU|BUG|Oops|I/O error|unchecked MSR'"),
        ""
    );
}

/// 100 cycles in a full run, and otherwise 12. Under KVM, the guest also moves to the software engine and back.
fn checksums_hold_under_load(engine: Engine) {
    let cycles = if vmm_testkit::full_run() { 100 } else { 12 };
    let linux = Linux::new();
    engine.host(|| {
        isolated(|| {
            let (directory, download) = (tempdir().unwrap(), net::random_bytes(256 << 10));
            output(shell("truncate -s 4M disk").current_dir(&directory));
            net::make_tap();
            let mut monitor = start(engine, directory.path());
            monitor.api.call("PUT", "/drives/disk", &drive("disk", "disk".as_ref(), false));
            monitor.api.call("PUT", "/network-interfaces/eth0", &json!({"iface_id": "eth0", "host_dev_name": net::TAP}));
            linux.boot(&mut monitor);
            let (url, digest) = (format!("http://{}:{}/", net::HOST, net::serve_http(net::HOST, download.clone())), net::sha256(&download));
            monitor.process.ask(&format!(
                r#"{}; mkdir /log; touch /log/disk /log/net
                verdict() {{ if [ "$2" = "$3" ]; then echo right; else echo wrong; fi >>/log/$1; }}
                while head -c 262144 /dev/urandom >/data; do
                    dd if=/data of=/dev/vda bs=16k oflag=direct 2>/dev/null
                    verdict disk "$(dd if=/dev/vda bs=16k count=16 iflag=direct 2>/dev/null | sha256sum)" "$(sha256sum </data)"
                done &
                while true; do verdict net "$(wget -qO- {url} | sha256sum)" "{digest}"; done &"#,
                net::GUEST_SETUP
            ));
            let mut last = uptime(&mut monitor);
            for cycle in 0..cycles {
                // Most saves are diffs, which must have the pages that the devices wrote.
                monitor.save("a", if cycle % 10 == 0 { "Full" } else { "Diff" });
                drop(monitor);
                monitor = restore(if cycle % 4 == 1 { Engine::Soft } else { engine }, directory.path(), "a");
                let now = uptime(&mut monitor);
                assert!(now >= last, "time went back from {last} to {now}");
                last = now;
            }
            // Both loads must finish the round that the last save cut into.
            let verdicts = "for log in /log/*; do n=$(wc -l <$log); while [ $(wc -l <$log) = $n ]; do sleep 0.1; done; sort -u $log; done";
            assert_eq!(monitor.process.ask(verdicts), "right\nright");
            check_log(&mut monitor);
        });
    });
}

fn clones_differ_and_keep_time(engine: Engine) {
    const ABSENCE: Duration = Duration::from_secs(3);
    // The cloud kernel has no VMGenID driver.
    if assets::skips_small_kernel() {
        return;
    }
    let linux = Linux::new();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut first = start(engine, directory.path());
        linux.boot(&mut first);
        // A generator that has not been seeded yet has nothing in common with its clones.
        first.process.ask("head -c 1 /dev/random >/dev/null");
        let (booted, before) = (Instant::now(), uptime(&mut first));
        first.save("a", "Full");
        let latest = before + booted.elapsed().as_secs_f64();
        std::thread::sleep(ABSENCE);

        let [frozen, caught_up] = [false, true].map(|clock_realtime| {
            let mut clone = start(engine, directory.path());
            let loaded = Instant::now();
            clone.api.call(
                "PUT",
                "/snapshot/load",
                &snapshot_files(
                    "a",
                    json!({"resume_vm": true, "clock_realtime": clock_realtime}),
                ),
            );
            let now = uptime(&mut clone);
            let bounds = match clock_realtime {
                false => before..latest + loaded.elapsed().as_secs_f64() + 0.02,
                true => {
                    before + ABSENCE.as_secs_f64()..before + booted.elapsed().as_secs_f64() + 0.02
                }
            };
            assert!(bounds.contains(&now), "{now} is not in {bounds:?}");
            clone.process.ask(
                "until dmesg | grep -q 'reseeded due to virtual machine fork'; do sleep 0.1; done",
            );
            check_log(&mut clone);
            clone.process.ask("head -c 32 /dev/urandom | sha256sum")
        });
        assert_ne!(frozen, caught_up);
    });
}

fn vsock_survives_a_pause_and_is_reset_by_a_restore(engine: Engine) {
    const ECHO: &str = r#"
import socket
server = socket.socket(socket.AF_VSOCK)
server.bind((socket.VMADDR_CID_ANY, 7))
server.listen()
print("listening", flush=True)
while True:
    client = server.accept()[0]
    try:
        while data := client.recv(100):
            client.send(data)
    except OSError:
        pass
    print("connection over", flush=True)
"#;
    let (linux, debian) = (Linux::new(), assets::debian_disk());
    engine.host(|| {
        let directory = tempdir().unwrap();
        let echoes = |stream: &mut BufReader<UnixStream>| {
            let mut answer = [0; 4];
            stream
                .get_mut()
                .write_all(b"ping")
                .and_then(|()| stream.read_exact(&mut answer))
                .unwrap();
            assert_eq!(&answer, b"ping");
        };
        let connect = |name: &str| {
            let mut stream =
                BufReader::new(UnixStream::connect(directory.path().join(name)).unwrap());
            stream
                .get_ref()
                .set_read_timeout(Some(Duration::from_secs(300)))
                .unwrap();
            stream.get_mut().write_all(b"CONNECT 7\n").unwrap();
            assert!(
                (&mut stream)
                    .lines()
                    .next()
                    .expect(name)
                    .unwrap()
                    .starts_with("OK ")
            );
            echoes(&mut stream);
            stream
        };
        let mut first = start(engine, directory.path());
        first
            .api
            .call("PUT", "/drives/debian", &drive("debian", &debian, true));
        first.api.call(
            "PUT",
            "/vsock",
            &json!({"guest_cid": 3, "uds_path": "first"}),
        );
        linux.boot(&mut first);
        first.process.send(format!(
            "mkdir /mnt; mount -o ro /dev/vda /mnt; chroot /mnt /usr/bin/python3 -S -c '{ECHO}'\n"
        ));
        first.process.expect("listening");
        let mut old = connect("first");
        first.save("a", "Full");
        first.resume();
        echoes(&mut old);

        let mut clone = start(engine, directory.path());
        clone.api.call(
            "PUT",
            "/snapshot/load",
            &snapshot_files(
                "a",
                json!({"resume_vm": true, "vsock_override": {"uds_path": "clone"}}),
            ),
        );
        clone.process.expect("connection over");
        connect("clone");
    });
}
