//! Every virtio device with Linux's own driver, over both transports.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use vmm_testkit::api::{Client, Value, json};
use vmm_testkit::namespace::isolated;
use vmm_testkit::net::{self, HOST, random_bytes, sha256};
use vmm_testkit::{Engine, Process, TempDir, assets, on_both_engines, tempdir};

use crate::program;

on_both_engines!(over_mmio, over_pci);

const MIB: usize = 1 << 20;
const METADATA: &str = "169.254.77.1";

fn over_mmio(engine: Engine) {
    check_all(engine, false);
}

fn over_pci(engine: Engine) {
    check_all(engine, true);
}

struct Vm {
    guest: Process,
    api: Client,
    directory: TempDir,
    /// What the data disk holds at the start.
    data: Vec<u8>,
}

fn check_all(engine: Engine, pci: bool) {
    let (kernel, debian) = (assets::cloud_kernel(), assets::debian_disk());
    engine.host(|| {
        isolated(|| {
            let mut vm = Vm::start(engine, pci, &kernel, &debian);
            let (bus, interrupts) = if pci {
                ("pci0000:00", "PCI-MSI")
            } else {
                ("LNRO0005", "IO-APIC")
            };
            assert_eq!(
                vm.guest
                    .ask(&format!("ls -l /sys/bus/virtio/devices | grep -c {bus}")),
                "8"
            );
            assert_eq!(
                vm.guest.ask(&format!(
                    "grep virtio /proc/interrupts | grep -vc {interrupts}"
                )),
                "0"
            );
            vm.check_block();
            vm.check_pmem();
            vm.check_net();
            vm.check_metadata(pci);
            vm.check_vsock();
            vm.check_entropy();
            vm.check_balloon();
            vm.check_hotplug();
            assert_eq!(
                vm.guest
                    .ask("dmesg | grep -E 'WARNING: CPU|Call Trace|Oops|BUG'"),
                ""
            );
            vm.api
                .call("PUT", "/actions", &json!({"action_type": "SendCtrlAltDel"}));
            vm.guest.expect("Restarting system");
            vm.guest.finish().expect_status(0);
            assert!(!vm.directory.path().join("vsock").exists());
        });
    });
}

impl Vm {
    fn start(engine: Engine, pci: bool, kernel: &Path, debian: &Path) -> Self {
        let (directory, data) = (tempdir().unwrap(), random_bytes(2 * MIB));
        ["disk", "pmem"]
            .iter()
            .for_each(|name| fs::write(directory.path().join(name), &data).unwrap());
        net::make_tap();
        let mut command = program();
        command
            .env("VMM_ACCEL", engine.accel())
            .args(["--api-sock", "api"])
            .args(pci.then_some("--enable-pci"));
        let mut guest = Process::start(command.current_dir(&directory));
        let mut api = Client::connect(&directory.path().join("api"));
        // Without its init, Debian is mounted on /mnt, and lends the built-in shell its Python.
        let boot_args =
            "console=ttyS0 quiet reboot=k panic=-1 init=/none memhp_default_state=online_movable";
        let version = if pci { "V2" } else { "V1" };
        for (path, body) in [
            (
                "/boot-source",
                json!({"kernel_image_path": kernel, "boot_args": boot_args}),
            ),
            (
                "/machine-config",
                json!({"vcpu_count": 2, "mem_size_mib": 512}),
            ),
            (
                "/drives/data",
                json!({"drive_id": "data", "path_on_host": "disk", "is_root_device": false, "cache_type": "Writeback"}),
            ),
            (
                "/drives/root",
                json!({"drive_id": "root", "path_on_host": debian, "is_root_device": true, "is_read_only": true}),
            ),
            ("/pmem/p", json!({"id": "p", "path_on_host": "pmem"})),
            (
                "/network-interfaces/n",
                json!({"iface_id": "n", "host_dev_name": net::TAP, "guest_mac": "06:00:00:00:00:07"}),
            ),
            (
                "/mmds/config",
                json!({"network_interfaces": ["n"], "ipv4_address": METADATA, "version": version}),
            ),
            ("/mmds", json!({"name": "seven"})),
            ("/vsock", json!({"guest_cid": 9, "uds_path": "vsock"})),
            ("/entropy", json!({})),
            ("/hotplug/memory", json!({"total_size_mib": 512})),
            (
                "/balloon",
                json!({"amount_mib": 0, "deflate_on_oom": true, "stats_polling_interval_s": 1, "free_page_hinting": true, "free_page_reporting": pci}),
            ),
            ("/actions", json!({"action_type": "InstanceStart"})),
        ] {
            api.call("PUT", path, &body);
        }
        guest.ask("dmesg -n 1; mount -t devtmpfs dev /mnt/dev");
        Self {
            guest,
            api,
            directory,
            data,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    #[track_caller]
    fn until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) {
        let pause = || std::thread::sleep(Duration::from_millis(200));
        assert!(
            (0..1500).any(|_| done(self) || (pause(), false).1),
            "{what} never happened"
        );
    }

    fn get(&mut self, path: &str) -> Value {
        self.api.call("GET", path, &Value::Null)
    }

    fn check_block(&mut self) {
        assert_eq!(
            self.guest.ask("cat /dev/vdb >/data; sha256sum </data"),
            sha256(&self.data)
        );
        assert_eq!(
            self.guest
                .ask("cat /sys/block/vda/ro /sys/block/vdb/ro /sys/block/vdb/serial"),
            "1\n0\ndata"
        );
        self.guest
            .ask("dd if=/data of=/dev/vdb bs=1M skip=1 conv=fsync");
        assert!(fs::read(self.path("disk")).unwrap() == self.data[MIB..].repeat(2));
        self.guest.ask("blkdiscard -l 1048576 /dev/vdb");
        assert_eq!(
            fs::metadata(self.path("disk")).unwrap().blocks() * 512,
            MIB as u64
        );
        fs::write(self.path("larger"), self.data.repeat(2)).unwrap();
        self.api.call(
            "PATCH",
            "/drives/data",
            &json!({"drive_id": "data", "path_on_host": "larger"}),
        );
        self.until("the resize", |vm| {
            vm.guest.ask("cat /sys/block/vdb/size") == "8192"
        });
        assert_eq!(
            self.guest
                .ask("dd if=/dev/vdb bs=1M skip=2 iflag=direct 2>/dev/null | sha256sum"),
            sha256(&self.data)
        );
    }

    fn check_pmem(&mut self) {
        assert_eq!(
            self.guest
                .ask("cmp /dev/pmem0 /data; dd if=/data of=/dev/pmem0 bs=1M skip=1 conv=fsync 2>/dev/null; echo $?"),
            "0"
        );
        assert!(fs::read(self.path("pmem")).unwrap() == self.data[MIB..].repeat(2));
    }

    fn check_net(&mut self) {
        let (web, digests) = (
            net::serve_http(HOST, self.data.clone()),
            net::serve_digests(HOST),
        );
        assert_eq!(
            self.guest.ask(&format!(
                "{}; cat /sys/class/net/eth0/address",
                net::GUEST_SETUP
            )),
            "06:00:00:00:00:07"
        );
        assert_eq!(
            self.move_in_large_frames(
                "rx",
                &format!("wget -qO- http://{HOST}:{web}/ | cmp - /data; echo $?")
            ),
            "0"
        );
        let upload = format!(
            "import socket, sys
out = socket.socket(); out.connect((\"{HOST}\", {digests})); out.sendall(sys.stdin.buffer.read()); out.shutdown(1)
print(out.makefile().read())"
        );
        assert_eq!(
            self.move_in_large_frames("tx", &format!("chroot /mnt python3 -Sc '{upload}' </data")),
            sha256(&self.data)
        );
    }

    /// Runs a script that moves data one way, and returns its output. The sender writes all at once, so that TCP has
    /// at least two segments for each frame. Only segmentation offload lets them cross as one.
    fn move_in_large_frames(&mut self, direction: &str, script: &str) -> String {
        let count = |guest: &mut Process| {
            ["bytes", "packets"].map(|unit| {
                guest
                    .ask(&format!(
                        "cat /sys/class/net/eth0/statistics/{direction}_{unit}"
                    ))
                    .parse::<u64>()
                    .unwrap()
            })
        };
        let (before, output, after) = (
            count(&mut self.guest),
            self.guest.ask(script),
            count(&mut self.guest),
        );
        let mean = (after[0] - before[0]) / (after[1] - before[1]);
        assert!(
            mean > 1514,
            "the mean {direction} frame has {mean} bytes; {output}"
        );
        output
    }

    fn check_metadata(&mut self, needs_token: bool) {
        let get = |header: &str| format!("wget -qO- {header} http://{METADATA}/name 2>&1");
        let plain = self
            .guest
            .ask(&format!("ip route add {METADATA} dev eth0; {}", get("")));
        assert!(
            plain.contains(if needs_token { "401" } else { "seven" }),
            "{plain}"
        );
        let request = r"PUT /latest/api/token HTTP/1.1\r\nConnection: close\r\nX-metadata-token-ttl-seconds: 600\r\n\r\n";
        let token = self.guest.ask(&format!(
            "printf '{request}' | nc {METADATA} 80 | tail -n 1"
        ));
        assert_eq!(
            self.guest
                .ask(&get(&format!("--header 'X-metadata-token: {token}'"))),
            "seven"
        );
    }

    /// Each side sends all it has and shuts its direction down before the other answers.
    fn check_vsock(&mut self) {
        let listener = UnixListener::bind(self.path("vsock_52")).unwrap();
        std::thread::spawn(move || net::answer_with_digest(listener.accept().unwrap().0));
        let program = "import socket, sys
out = socket.socket(socket.AF_VSOCK); out.connect((2, 52)); out.sendall(sys.stdin.buffer.read()); out.shutdown(1)
server = socket.socket(socket.AF_VSOCK); server.bind((9, 53)); server.listen()
print(out.makefile().read() + \"listening\", flush=True)
client = server.accept()[0]; client.sendall(client.makefile(\"rb\").read()[::-1])";
        self.guest
            .send(format!("chroot /mnt python3 -Sc '{program}' </data\n"));
        assert_eq!(self.guest.expect("listening").trim(), sha256(&self.data));
        let connect = |port: u32| {
            let mut stream = BufReader::new(UnixStream::connect(self.path("vsock")).unwrap());
            let mut answer = String::new();
            writeln!(stream.get_mut(), "CONNECT {port}")
                .and_then(|()| stream.read_line(&mut answer))
                .unwrap();
            (stream, answer)
        };
        assert_eq!(connect(54).1, "", "nothing listens there");
        let ((mut stream, answer), mut reversed) = (connect(53), Vec::new());
        assert!(answer.starts_with("OK "), "{answer}");
        stream
            .get_mut()
            .write_all(&self.data)
            .and_then(|()| stream.get_ref().shutdown(Shutdown::Write))
            .unwrap();
        stream.read_to_end(&mut reversed).unwrap();
        assert!(reversed.iter().eq(self.data.iter().rev()));
    }

    fn check_entropy(&mut self) {
        assert_eq!(
            self.guest.ask("cat /sys/class/misc/hw_random/rng_current"),
            "virtio_rng.0"
        );
        let packed: usize = self
            .guest
            .ask("head -c 8192 /dev/hwrng | gzip | wc -c")
            .parse()
            .unwrap();
        assert!(packed > 8192, "8192 random bytes were packed into {packed}");
    }

    /// Has the guest touch and free 128 MiB, then waits for `action` to get most of that back to the host.
    fn expect_release(&mut self, what: &str, action: impl FnOnce(&mut Self)) {
        let resident = |vm: &Self| {
            let pages = fs::read_to_string(format!("/proc/{}/statm", vm.guest.id())).unwrap();
            pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
        };
        self.guest
            .ask("dd if=/dev/zero of=/tmp/fill bs=1M count=128");
        let before = resident(self);
        self.guest.ask("rm /tmp/fill");
        action(self);
        self.until(what, |vm| resident(vm) + 80 * MIB < before);
    }

    fn check_balloon(&mut self) {
        let total: u64 = self
            .guest
            .ask("awk '/MemTotal/ { print $2 }' /proc/meminfo")
            .parse()
            .unwrap();
        self.until("a report", |vm| {
            vm.get("/balloon/statistics")["total_memory"] == total * 1024
        });
        if self.get("/balloon")["free_page_reporting"] == true {
            self.expect_release("free-page reporting", |_| ());
        } else {
            self.expect_release("free-page hinting", |vm| {
                _ = vm.api.call("PATCH", "/balloon/hinting/start", &json!({}))
            });
            self.until("the end of hinting", |vm| {
                vm.get("/balloon/hinting/status")["host_cmd"] == 1
            });
        }
        for size in [320, 0] {
            let resize = |vm: &mut Self| {
                vm.api
                    .call("PATCH", "/balloon", &json!({"amount_mib": size}));
                vm.until("the balloon's new size", |vm| {
                    vm.get("/balloon/statistics")["actual_mib"] == size
                });
            };
            if size == 0 {
                resize(self)
            } else {
                self.expect_release("inflation", resize)
            }
        }
        assert_eq!(self.guest.ask("sha256sum </data"), sha256(&self.data));
    }

    fn check_hotplug(&mut self) {
        let total = |vm: &mut Self| {
            vm.guest
                .ask("awk '/MemTotal/ { print $2 }' /proc/meminfo")
                .parse::<usize>()
                .unwrap()
                / 1024
        };
        let base = total(self);
        for size in [130, 0] {
            self.api.call(
                "PATCH",
                "/hotplug/memory",
                &json!({"requested_size_mib": size}),
            );
            self.until("the new size", |vm| {
                vm.get("/hotplug/memory")["plugged_size_mib"] == size && total(vm) == base + size
            });
            // Pages of files go to movable memory first, and must be moved out of it when it is unplugged.
            assert_eq!(
                self.guest
                    .ask("cp -n /data /tmp/moved; sha256sum </tmp/moved"),
                sha256(&self.data)
            );
        }
    }
}
