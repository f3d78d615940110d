//! Every virtio device with Linux's own driver, over both transports.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_testkit::api::{Client, json};
use vmm_testkit::net::{self, HOST, random_bytes, sha256};
use vmm_testkit::{Engine, PATIENCE, Process, TempDir, assets, on_both_engines, tempdir};

use crate::api::root_drive;
use crate::program;

on_both_engines!(over_mmio, over_pci);

const MIB: usize = 1 << 20;
const MAC: &str = "06:00:00:00:00:07";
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
    let kernel = assets::cloud_kernel();
    let debian = assets::debian_disk();
    engine.host_isolated(|| {
        let mut vm = Vm::start(engine, pci, &kernel, &debian);
        vm.check_transport(pci);
        vm.check_block();
        vm.check_pmem();
        vm.check_net();
        vm.check_metadata(pci);
        vm.check_vsock(guest_cid(pci));
        vm.check_entropy();
        vm.check_balloon();
        vm.check_hotplug();
        vm.expect("dmesg | grep -E 'WARNING: CPU|Call Trace|Oops|BUG'", "");
        vm.api.act("SendCtrlAltDel");
        vm.guest.expect("Restarting system");
        vm.guest.finish().expect_status(0);
        assert!(!vm.directory.path().join("vsock").exists());
    });
}

/// firecracker-containerd gives its guests the address 0.
fn guest_cid(pci: bool) -> u32 {
    if pci { 9 } else { 0 }
}

/// The machine on PCI also has the newer metadata service, and reports its free pages.
fn configure(api: &mut Client, pci: bool, kernel: &Path, debian: &Path) {
    // Without its init, Debian is mounted on /mnt, and lends the built-in shell its Python.
    let boot_args =
        "console=ttyS0 quiet reboot=k panic=-1 init=/none memhp_default_state=online_movable";
    let source = json!({"kernel_image_path": kernel, "boot_args": boot_args});
    let size = json!({"vcpu_count": 2, "mem_size_mib": 512});
    let data_drive = json!({
        "drive_id": "data",
        "path_on_host": "disk",
        "is_root_device": false,
        "cache_type": "Writeback",
    });
    let interface = json!({"iface_id": "n", "host_dev_name": net::TAP, "guest_mac": MAC});
    let version = if pci { "V2" } else { "V1" };
    let metadata =
        json!({"network_interfaces": ["n"], "ipv4_address": METADATA, "version": version});
    let balloon = json!({
        "amount_mib": 0,
        "deflate_on_oom": true,
        "stats_polling_interval_s": 1,
        "free_page_hinting": true,
        "free_page_reporting": pci,
    });
    api.put_all(&[
        ("/boot-source", source),
        ("/machine-config", size),
        ("/drives/data", data_drive),
        ("/drives/root", root_drive(debian)),
        ("/pmem/p", json!({"id": "p", "path_on_host": "pmem"})),
        ("/network-interfaces/n", interface),
        ("/mmds/config", metadata),
        ("/mmds", json!({"name": "seven"})),
        (
            "/vsock",
            json!({"guest_cid": guest_cid(pci), "uds_path": "vsock"}),
        ),
        ("/entropy", json!({})),
        ("/hotplug/memory", json!({"total_size_mib": 512})),
        ("/balloon", balloon),
    ]);
}

impl Vm {
    fn start(engine: Engine, pci: bool, kernel: &Path, debian: &Path) -> Self {
        let directory = tempdir().unwrap();
        let data = random_bytes(2 * MIB);
        fs::write(directory.path().join("disk"), &data).unwrap();
        fs::write(directory.path().join("pmem"), &data).unwrap();
        net::make_tap();
        let mut command = program();
        command.env("VMM_ACCEL", engine.accel());
        command.args(["--api-sock", "api"]);
        if pci {
            command.arg("--enable-pci");
        }
        let mut guest = Process::start(command.current_dir(&directory));
        let mut api = Client::connect(&directory.path().join("api"));
        configure(&mut api, pci, kernel, debian);
        api.act("InstanceStart");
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
    fn expect(&mut self, script: &str, output: &str) {
        assert_eq!(self.guest.ask(script), output, "{script}");
    }

    /// Checks that a script prints the digest of the data.
    #[track_caller]
    fn expect_digest(&mut self, script: &str) {
        self.expect(script, &sha256(&self.data));
    }

    fn number(&mut self, script: &str) -> usize {
        self.guest.ask(script).parse().unwrap()
    }

    #[track_caller]
    fn until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !is_done(self) {
            assert!(Instant::now() < deadline, "{what} never happened");
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    fn check_transport(&mut self, pci: bool) {
        let bus = if pci { "pci0000:00" } else { "LNRO0005" };
        let on_the_bus = format!("ls -l /sys/bus/virtio/devices | grep -c {bus}");
        self.expect(&on_the_bus, "8");
        let controller = if pci { "PCI-MSI" } else { "IO-APIC" };
        let on_others = format!("grep virtio /proc/interrupts | grep -vc {controller}");
        self.expect(&on_others, "0");
    }

    fn check_block(&mut self) {
        self.expect_digest("cat /dev/vdb >/data; sha256sum </data");
        let properties = "cat /sys/block/vda/ro /sys/block/vdb/ro /sys/block/vdb/serial";
        self.expect(properties, "1\n0\ndata");

        let write = "dd if=/data of=/dev/vdb bs=1M skip=1 conv=fsync";
        self.guest.ask(write);
        assert!(fs::read(self.path("disk")).unwrap() == self.data[MIB..].repeat(2));
        self.guest.ask("blkdiscard -l 1048576 /dev/vdb");
        let allocated = fs::metadata(self.path("disk")).unwrap().blocks() * 512;
        assert_eq!(allocated, MIB as u64);

        fs::write(self.path("larger"), self.data.repeat(2)).unwrap();
        let change = json!({"drive_id": "data", "path_on_host": "larger"});
        self.api.patch("/drives/data", &change);
        self.until("the resize", |vm| {
            vm.guest.ask("cat /sys/block/vdb/size") == "8192"
        });
        self.expect_digest("dd if=/dev/vdb bs=1M skip=2 iflag=direct 2>/dev/null | sha256sum");
    }

    fn check_pmem(&mut self) {
        let read_and_write = "cmp /dev/pmem0 /data
            dd if=/data of=/dev/pmem0 bs=1M skip=1 conv=fsync 2>/dev/null; echo $?";
        self.expect(read_and_write, "0");
        assert!(fs::read(self.path("pmem")).unwrap() == self.data[MIB..].repeat(2));
    }

    fn check_net(&mut self) {
        let web = net::serve_http(HOST, self.data.clone());
        let digests = net::serve_digests(HOST);
        let setup = format!("{}; cat /sys/class/net/eth0/address", net::GUEST_SETUP);
        self.expect(&setup, MAC);

        let download = format!("wget -qO- http://{HOST}:{web}/ | cmp - /data; echo $?");
        assert_eq!(self.move_in_large_frames("rx", &download), "0");
        let program = format!(
            r#"
import socket, sys
out = socket.socket()
out.connect(("{HOST}", {digests}))
out.sendall(sys.stdin.buffer.read())
out.shutdown(socket.SHUT_WR)
print(out.makefile().read())"#
        );
        let upload = format!("chroot /mnt python3 -Sc '{program}' </data");
        assert_eq!(self.move_in_large_frames("tx", &upload), sha256(&self.data));
    }

    /// Runs a script that moves data one way, and returns its output. The sender writes all at
    /// once, so that TCP has at least two segments for each frame. Only segmentation offload lets
    /// them cross as one.
    fn move_in_large_frames(&mut self, direction: &str, script: &str) -> String {
        const LARGEST_PLAIN_FRAME: usize = 1514;
        let count_bytes = format!("cat /sys/class/net/eth0/statistics/{direction}_bytes");
        let count_frames = format!("cat /sys/class/net/eth0/statistics/{direction}_packets");
        let bytes_before = self.number(&count_bytes);
        let frames_before = self.number(&count_frames);
        let output = self.guest.ask(script);
        let bytes = self.number(&count_bytes) - bytes_before;
        let frames = self.number(&count_frames) - frames_before;
        let mean = bytes / frames;
        assert!(
            mean > LARGEST_PLAIN_FRAME,
            "the mean {direction} frame has {mean} bytes; {output}"
        );
        output
    }

    fn check_metadata(&mut self, needs_token: bool) {
        let get = |header: &str| format!("wget -qO- {header} http://{METADATA}/name 2>&1");
        self.expect(&format!("ip route add {METADATA} dev eth0"), "");
        let plain = self.guest.ask(&get(""));
        let expected = if needs_token { "401" } else { "seven" };
        assert!(plain.contains(expected), "{plain}");

        let request = concat!(
            r"PUT /latest/api/token HTTP/1.1\r\nConnection: close\r\n",
            r"X-metadata-token-ttl-seconds: 600\r\n\r\n"
        );
        let get_token = format!("printf '{request}' | nc {METADATA} 80 | tail -n 1");
        let token = self.guest.ask(&get_token);
        let with_token = get(&format!("--header 'X-metadata-token: {token}'"));
        self.expect(&with_token, "seven");
    }

    /// Each side sends all it has and shuts its direction down before the other answers.
    fn check_vsock(&mut self, guest_cid: u32) {
        const PROGRAM: &str = r#"
import socket, sys
out = socket.socket(socket.AF_VSOCK)
out.connect((2, 52))
out.sendall(sys.stdin.buffer.read())
out.shutdown(socket.SHUT_WR)
server = socket.socket(socket.AF_VSOCK)
server.bind((int(sys.argv[1]), 53))
server.listen()
print(out.makefile().read() + "listening", flush=True)
client = server.accept()[0]
client.sendall(client.makefile("rb").read()[::-1])"#;
        let listener = UnixListener::bind(self.path("vsock_52")).unwrap();
        std::thread::spawn(move || net::answer_with_digest(listener.accept().unwrap().0));
        let start = format!("chroot /mnt python3 -Sc '{PROGRAM}' {guest_cid} </data\n");
        self.guest.send(start);
        assert_eq!(self.guest.expect("listening").trim(), sha256(&self.data));

        let (_, greeting) = self.connect(54);
        assert_eq!(greeting, "", "nothing listens there");
        let (mut stream, greeting) = self.connect(53);
        assert!(greeting.starts_with("OK "), "{greeting}");
        stream.get_mut().write_all(&self.data).unwrap();
        stream.get_ref().shutdown(Shutdown::Write).unwrap();
        let mut reversed = Vec::new();
        stream.read_to_end(&mut reversed).unwrap();
        assert!(reversed.iter().eq(self.data.iter().rev()));
    }

    /// A connection to a vsock port of the guest, and the monitor's greeting.
    fn connect(&self, port: u32) -> (BufReader<UnixStream>, String) {
        let mut stream = BufReader::new(UnixStream::connect(self.path("vsock")).unwrap());
        writeln!(stream.get_mut(), "CONNECT {port}").unwrap();
        let mut greeting = String::new();
        stream.read_line(&mut greeting).unwrap();
        (stream, greeting)
    }

    fn check_entropy(&mut self) {
        self.expect("cat /sys/class/misc/hw_random/rng_current", "virtio_rng.0");
        let packed = self.number("head -c 8192 /dev/hwrng | gzip | wc -c");
        assert!(packed > 8192, "8192 random bytes were packed into {packed}");
    }

    fn resident_bytes(&self) -> usize {
        let pages = fs::read_to_string(format!("/proc/{}/statm", self.guest.id())).unwrap();
        let resident_pages: usize = pages.split(' ').nth(1).unwrap().parse().unwrap();
        resident_pages * 4096
    }

    fn total_memory_kib(&mut self) -> usize {
        self.number("awk '/MemTotal/ { print $2 }' /proc/meminfo")
    }

    /// Has the guest touch and free 128 MiB, then waits for `action` to get most of that back to
    /// the host.
    fn expect_release(&mut self, what: &str, action: impl FnOnce(&mut Self)) {
        let fill = "dd if=/dev/zero of=/tmp/fill bs=1M count=128";
        self.guest.ask(fill);
        let before = self.resident_bytes();
        self.guest.ask("rm /tmp/fill");
        action(self);
        self.until(what, |vm| vm.resident_bytes() + 80 * MIB < before);
    }

    fn resize_balloon(&mut self, mib: u32) {
        self.api.patch("/balloon", &json!({"amount_mib": mib}));
        self.until("the balloon's new size", |vm| {
            vm.api.get("/balloon/statistics")["actual_mib"] == mib
        });
    }

    fn check_balloon(&mut self) {
        const HINTING_IS_DONE: u32 = 1;
        let total = self.total_memory_kib() * 1024;
        self.until("a report", |vm| {
            vm.api.get("/balloon/statistics")["total_memory"] == total
        });
        if self.api.get("/balloon")["free_page_reporting"] == true {
            self.expect_release("free-page reporting", |_| ());
        } else {
            self.expect_release("free-page hinting", |vm| {
                vm.api.patch("/balloon/hinting/start", &json!({}));
            });
            self.until("the end of hinting", |vm| {
                vm.api.get("/balloon/hinting/status")["host_cmd"] == HINTING_IS_DONE
            });
        }
        self.expect_release("inflation", |vm| vm.resize_balloon(320));
        self.resize_balloon(0);
        self.expect_digest("sha256sum </data");
    }

    fn check_hotplug(&mut self) {
        let base_mib = self.total_memory_kib() / 1024;
        for mib in [130, 0] {
            let request = json!({"requested_size_mib": mib});
            self.api.patch("/hotplug/memory", &request);
            self.until("the new size", |vm| {
                vm.api.get("/hotplug/memory")["plugged_size_mib"] == mib
                    && vm.total_memory_kib() / 1024 == base_mib + mib
            });
            // Pages of files go to movable memory first, and must be moved out of it when it is
            // unplugged.
            self.expect_digest("cp -n /data /tmp/moved; sha256sum </tmp/moved");
        }
    }
}
