//! Snapshots of a running Linux.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Engine, PATIENCE, assets, net, on_both_engines, run_in, tempdir};

use super::{restore, start};

on_both_engines!(
    checksums_hold_under_load,
    clones_differ_and_keep_time,
    vsock_survives_a_pause_and_is_reset_by_a_restore
);

/// A kernel, and an initrd that runs what the console sends.
struct Linux {
    kernel: PathBuf,
    initrd: PathBuf,
}

impl Linux {
    fn new() -> Self {
        Self {
            kernel: assets::any_kernel(),
            initrd: assets::any_kernels_initrd(),
        }
    }

    fn boot(&self, monitor: &mut Monitor) {
        let source = json!({
            "kernel_image_path": self.kernel,
            "initrd_path": self.initrd,
            "boot_args": "console=ttyS0 quiet panic=-1",
        });
        let size = json!({"vcpu_count": 2, "mem_size_mib": 128, "track_dirty_pages": true});
        monitor.boot(&source, &size);
        monitor.process.expect("shell is ready");
    }
}

fn drive(name: &str, path: &Path, read_only: bool) -> Value {
    json!({
        "drive_id": name,
        "path_on_host": path,
        "is_root_device": false,
        "is_read_only": read_only,
    })
}

fn uptime(monitor: &mut Monitor) -> f64 {
    let seconds = monitor.process.ask("cut -d' ' -f1 /proc/uptime");
    seconds.parse().unwrap()
}

fn check_log(monitor: &mut Monitor) {
    let troubles = "dmesg | grep -E -A20 'WARNING: CPU|BUG|Oops|I/O error|unchecked MSR'";
    assert_eq!(monitor.process.ask(troubles), "");
}

/// Has the guest check its disk and its network without end, and log its verdicts in `/log`.
fn start_load(monitor: &mut Monitor) {
    let download = net::random_bytes(256 << 10);
    let digest = net::sha256(&download);
    let port = net::serve_http(net::HOST, download);
    let url = format!("http://{}:{port}/", net::HOST);
    monitor.process.ask(&format!(
        r#"{}; mkdir /log; touch /log/disk /log/net
        verdict() {{ if [ "$2" = "$3" ]; then echo right; else echo wrong; fi >>/log/$1; }}
        while head -c 262144 /dev/urandom >/data; do
            dd if=/data of=/dev/vda bs=16k oflag=direct 2>/dev/null
            found=$(dd if=/dev/vda bs=16k count=16 iflag=direct 2>/dev/null | sha256sum)
            verdict disk "$found" "$(sha256sum </data)"
        done &
        while true; do verdict net "$(wget -qO- {url} | sha256sum)" "{digest}"; done &"#,
        net::GUEST_SETUP
    ));
}

/// 100 cycles in a full run, and otherwise 12. Under KVM, the guest also moves to the software
/// engine and back.
fn checksums_hold_under_load(engine: Engine) {
    let cycles = if vmm_testkit::full_run() { 100 } else { 12 };
    let linux = Linux::new();
    engine.host_isolated(|| {
        let directory = tempdir().unwrap();
        run_in(&directory, "truncate -s 4M disk");
        net::make_tap();
        let mut monitor = start(engine, directory.path());
        let disk = drive("disk", "disk".as_ref(), false);
        let interface = json!({"iface_id": "eth0", "host_dev_name": net::TAP});
        monitor.api.put("/drives/disk", &disk);
        monitor.api.put("/network-interfaces/eth0", &interface);
        linux.boot(&mut monitor);
        start_load(&mut monitor);

        let mut last = uptime(&mut monitor);
        for cycle in 0..cycles {
            // Most saves are diffs, which must have the pages that the devices wrote.
            monitor.save("a", if cycle % 10 == 0 { "Full" } else { "Diff" });
            drop(monitor);
            let next_engine = if cycle % 4 == 1 { Engine::Soft } else { engine };
            monitor = restore(next_engine, directory.path(), "a");
            let now = uptime(&mut monitor);
            assert!(now >= last, "time went back from {last} to {now}");
            last = now;
        }
        // Both loads must finish the round that the last save cut into.
        let verdicts = "for log in /log/*; do
            n=$(wc -l <$log); while [ $(wc -l <$log) = $n ]; do sleep 0.1; done; sort -u $log
        done";
        assert_eq!(monitor.process.ask(verdicts), "right\nright");
        check_log(&mut monitor);
    });
}

fn clones_differ_and_keep_time(engine: Engine) {
    /// The uptime is in hundredths of a second.
    const ROUNDING: f64 = 0.02;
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
        let booted = Instant::now();
        let before = uptime(&mut first);
        first.save("a", "Full");
        let latest = before + booted.elapsed().as_secs_f64();
        std::thread::sleep(ABSENCE);

        let random_bytes_of_a_clone = |clock_realtime: bool| {
            let mut clone = start(engine, directory.path());
            let loaded = Instant::now();
            let fields = json!({"resume_vm": true, "clock_realtime": clock_realtime});
            clone.load_with("a", fields);
            let now = uptime(&mut clone);
            let bounds = if clock_realtime {
                before + ABSENCE.as_secs_f64()..before + booted.elapsed().as_secs_f64() + ROUNDING
            } else {
                before..latest + loaded.elapsed().as_secs_f64() + ROUNDING
            };
            assert!(bounds.contains(&now), "{now} is not in {bounds:?}");
            clone.process.ask(
                "until dmesg | grep -q 'reseeded due to virtual machine fork'; do sleep 0.1; done",
            );
            check_log(&mut clone);
            clone.process.ask("head -c 32 /dev/urandom | sha256sum")
        };
        let frozen = random_bytes_of_a_clone(false);
        let caught_up = random_bytes_of_a_clone(true);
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
    let linux = Linux::new();
    let debian = assets::debian_disk();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut first = start(engine, directory.path());
        let disk = drive("debian", &debian, true);
        let vsock = json!({"guest_cid": 3, "uds_path": "first"});
        first.api.put("/drives/debian", &disk);
        first.api.put("/vsock", &vsock);
        linux.boot(&mut first);
        first.process.send(format!(
            "mkdir /mnt; mount -o ro /dev/vda /mnt; chroot /mnt /usr/bin/python3 -S -c '{ECHO}'\n"
        ));
        first.process.expect("listening");
        let mut old = connect(&directory.path().join("first"));
        check_echo(&mut old);
        first.save("a", "Full");
        first.resume();
        check_echo(&mut old);

        let mut clone = start(engine, directory.path());
        let fields = json!({"resume_vm": true, "vsock_override": {"uds_path": "clone"}});
        clone.load_with("a", fields);
        clone.process.expect("connection over");
        check_echo(&mut connect(&directory.path().join("clone")));
    });
}

/// A connection to the guest's echo server.
fn connect(socket: &Path) -> BufReader<UnixStream> {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"CONNECT 7\n").unwrap();
    let mut stream = BufReader::new(stream);
    let mut greeting = String::new();
    stream.read_line(&mut greeting).unwrap();
    assert!(greeting.starts_with("OK "), "{socket:?}: {greeting:?}");
    stream
}

fn check_echo(stream: &mut BufReader<UnixStream>) {
    stream.get_mut().write_all(b"ping").unwrap();
    let mut answer = [0; 4];
    stream.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"ping");
}
