//! Firecracker's API, flags and config file.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use vmm_host::stream::wait_readable;
use vmm_testkit::api::{Client, Value, json};
use vmm_testkit::{Engine, Process, assets, on_both_engines, run_in, skip, tempdir};

use crate::program;

on_both_engines!(
    replays_firecrackers_answers,
    boots_with_templates_log_and_metrics,
    serves_metadata
);

pub const BOOT_ARGS: &str =
    "console=ttyS0 quiet reboot=k panic=-1 mitigations=off cryptomgr.notests";

/// A root disk whose init says `ready`, and then runs commands from the console.
pub fn shell_disk() -> PathBuf {
    let script = r#"
        mkdir -p root/bin root/sbin root/dev root/proc root/sys
        cp "$(command -v busybox)" root/bin
        for name in $(busybox --list); do
            [ -e "root/bin/$name" ] || ln -s busybox "root/bin/$name"
        done
        printf '%s\n' '#!/bin/sh' 'mount -t proc proc /proc' 'mount -t sysfs sys /sys' \
            'stty -echo' 'echo ready' 'dd bs=4096 | sh' >root/sbin/init
        chmod +x root/sbin/init
        mke2fs -q -t ext4 -d root root.ext4 16M
        rm -r root"#;
    assets::cached("shell-disk", script, &[]).join("root.ext4")
}

/// The program with these flags, to be run in `directory` on `engine`.
fn monitor(engine: Engine, directory: &Path, flags: &str) -> Command {
    let mut command = program();
    command.args(flags.split(' ')).current_dir(directory);
    command.env("VMM_ACCEL", engine.accel());
    command
}

pub fn root_drive(disk: &Path) -> Value {
    json!({"drive_id": "root", "path_on_host": disk, "is_root_device": true, "is_read_only": true})
}

fn replays_firecrackers_answers(engine: Engine) {
    let shared = assets::repository().join("../shared/firecracker-api");
    if !shared.exists() {
        return skip::missing("../shared/firecracker-api");
    }
    engine.host(|| {
        let mut replay = Command::new("/usr/bin/python3");
        replay.arg(shared.join("replay"));
        replay.arg(program().get_program());
        replay.arg(shared.join("scenarios.json"));
        replay.env("VMM_ACCEL", engine.accel());
        Process::run(&mut replay, "").expect_stdout("92 passed, 0 failed");
    });
}

#[test]
fn a_refusal_names_its_field_and_changes_nothing() {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("disk"), [0; 4096]).unwrap();
    let flags = "--api-sock api --id a-1";
    let process = Process::start(&mut monitor(Engine::Soft, directory.path(), flags));
    let mut api = Client::connect(&directory.path().join("api"));
    assert_eq!(api.get("/")["id"], "a-1");
    api.put("/drives/root", &root_drive("disk".as_ref()));
    api.put("/boot-source", &json!({"kernel_image_path": "disk"}));
    let before = api.get("/vm/config");
    for (path, body, field) in [
        (
            "/drives/root",
            root_drive("missing".as_ref()),
            "path_on_host",
        ),
        ("/drives/root", root_drive(".".as_ref()), "path_on_host"),
        (
            "/boot-source",
            json!({"kernel_image_path": "disk", "initrd_path": "."}),
            "initrd_path",
        ),
        (
            "/boot-source",
            json!({"kernel_image_path": "disk", "boot_args": "a".repeat(3000)}),
            "boot_args",
        ),
        (
            "/machine-config",
            json!({"vcpu_count": 1, "mem_size_mib": 1u64 << 44}),
            "mem_size_mib",
        ),
        (
            "/machine-config",
            json!({"vcpu_count": 257, "mem_size_mib": 128}),
            "vcpu_count",
        ),
        (
            "/machine-config",
            json!({"vcpu_count": 1, "mem_size_mib": 128, "cpu_template": "V1N1"}),
            "cpu_template",
        ),
        (
            "/pmem/p",
            json!({"id": "p", "path_on_host": "missing"}),
            "path_on_host",
        ),
        (
            "/vsock",
            json!({"guest_cid": 3, "uds_path": "disk"}),
            "uds_path",
        ),
        (
            "/network-interfaces/n",
            json!({"iface_id": "n", "host_dev_name": "a".repeat(40)}),
            "host_dev_name",
        ),
        (
            "/serial",
            json!({"serial_out_path": "no/folder"}),
            "serial_out_path",
        ),
        ("/logger", json!({"log_path": "."}), "log_path"),
        ("/entropy", json!({"rate": 1}), "rate"),
    ] {
        let reason = api.refusal("PUT", path, &body);
        assert!(reason.starts_with(&format!("{field}: ")), "{reason}");
    }
    let reason = api.refusal("PUT", "/actions", &json!({"action_type": "InstanceStart"}));
    assert!(reason.contains("kernel disk"), "{reason}");
    assert_eq!(api.get("/vm/config"), before);
    assert_eq!(api.get("/")["state"], "Not started");

    process.terminate();
    assert_eq!(process.finish().signal, Some(libc::SIGTERM));
    assert_eq!(run_in(&directory, "ls"), "disk\n");
}

#[test]
fn a_refused_start_is_logged_under_its_module_and_leaves_the_consoles_fifo_alone() {
    let directory = tempdir().unwrap();
    run_in(&directory, "mkfifo console; echo text >no-kernel");
    let console = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(directory.path().join("console"))
        .unwrap();
    let flags = "--api-sock api --log-path log --module vmm::api";
    let _process = Process::start(&mut monitor(Engine::Soft, directory.path(), flags));
    let mut api = Client::connect(&directory.path().join("api"));
    api.put("/serial", &json!({"serial_out_path": "console"}));
    api.put("/boot-source", &json!({"kernel_image_path": "no-kernel"}));
    api.refusal("PUT", "/actions", &json!({"action_type": "InstanceStart"}));

    // A FIFO hangs up once a writer has come and gone.
    let [has_hung_up] = wait_readable([console.as_raw_fd()], Some(Duration::ZERO));
    assert!(!has_hung_up);

    let log = fs::read_to_string(directory.path().join("log")).unwrap();
    assert!(log.contains("refused PUT /actions"), "{log}");
}

fn boots_with_templates_log_and_metrics(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let disk = shell_disk();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let flags =
            "--api-sock api --id mine --log-path log --show-level --boot-timer --start-time-us 1";
        let mut guest = Process::start(&mut monitor(engine, directory.path(), flags));
        let mut api = Client::connect(&directory.path().join("api"));
        let machine = json!({"vcpu_count": 2, "mem_size_mib": 256, "smt": true});
        let source = json!({"kernel_image_path": kernel, "boot_args": format!("{BOOT_ARGS} -- x")});
        api.put("/metrics", &json!({"metrics_path": "metrics"}));
        api.put("/machine-config", &machine);
        api.put("/boot-source", &source);
        api.put("/drives/root", &root_drive(&disk));
        api.put("/vsock", &json!({"guest_cid": 3, "uds_path": "vsock"}));

        // A start that fails leaves nothing behind, not even the vsock's socket, and can be
        // corrected.
        let unknown_msr = json!({"msr_modifiers": [{"addr": "0x12345", "bitmap": "0b1"}]});
        api.put("/cpu-config", &unknown_msr);
        let reason = api.refusal("PUT", "/actions", &json!({"action_type": "InstanceStart"}));
        assert!(reason.contains("MSR 0x12345"), "{reason}");
        api.put("/cpu-config", &cpu_template());
        api.act("InstanceStart");

        guest.expect("ready");
        check_what_the_guest_sees(&mut guest);
        // This is the boot timer's signal.
        assert_eq!(guest.ask("devmem 0xc0000000 8 123"), "");
        let reason = api.refusal("PUT", "/drives/root", &root_drive(&disk));
        assert!(reason.contains("after boot is not offered"), "{reason}");
        guest.send("reboot -f\n");
        guest.finish().expect_status(0);

        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
        let log = read("log");
        let refusal = " [mine:main:WARN] refused PUT /actions";
        assert!(log.contains(refusal), "{log}");
        assert!(log.contains("Guest-boot-time = "), "{log}");
        check_metrics(&read("metrics"));
    });
}

/// Hides POPCNT, and makes the first range of memory types write-through, as firmware might.
fn cpu_template() -> Value {
    const POPCNT_BIT: usize = 23;
    const MTRR_PHYSBASE0: u32 = 0x200;
    const MTRR_PHYSMASK0: u32 = 0x201;
    let no_popcnt = json!({"register": "ecx", "bitmap": format!("0b0{}", "x".repeat(POPCNT_BIT))});
    let leaf = json!({"leaf": "0x1", "subleaf": "0x0", "flags": 0, "modifiers": [no_popcnt]});
    let msr = |number: u32, value: u64| {
        let bitmap = format!("{value:#b}");
        json!({"addr": format!("{number:#x}"), "bitmap": bitmap})
    };
    let base = msr(MTRR_PHYSBASE0, 0x8000_0004);
    let mask = msr(MTRR_PHYSMASK0, 0xf_c000_0800);
    json!({"cpuid_modifiers": [leaf], "msr_modifiers": [base, mask]})
}

fn check_what_the_guest_sees(guest: &mut Process) {
    let cmdline = guest.ask("cat /proc/cmdline");
    let start = format!("pci=off {BOOT_ARGS} root=/dev/vda ro ");
    assert!(cmdline.starts_with(&start), "{cmdline}");
    assert!(cmdline.ends_with(" -- x"), "{cmdline}");
    let counts = guest.ask("grep -c popcnt /proc/cpuinfo; grep -c sse4_2 /proc/cpuinfo");
    assert_eq!(counts, "0\n2");
    let siblings = guest.ask("cat /sys/devices/system/cpu/cpu1/topology/thread_siblings_list");
    assert_eq!(siblings, "0-1");
    let types = guest.ask("cat /proc/mtrr");
    assert!(types.contains("base=0x080000000"), "{types}");
    assert!(types.contains("write-through"), "{types}");
}

fn check_metrics(text: &str) {
    let lines: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
    let total = |group: &str, name: &str| -> u64 {
        let counts = lines.iter().map(|line| line[group][name].as_u64().unwrap());
        counts.sum()
    };
    assert_eq!(total("put_api_requests", "actions_count"), 2);
    assert_eq!(total("put_api_requests", "actions_fails"), 1);
    assert!(total("block", "read_bytes") > 1 << 19);
    assert_eq!(total("block_root", "write_bytes"), 0);
    assert!(total("vcpu", "exit_io_out") > 100);
    assert!(total("vcpu", "exit_mmio_write") > 0);
    assert_eq!(total("vcpu", "rescues"), 0);
    assert!(total("api_server", "process_startup_time_us") > 0);
}

#[test]
fn a_config_file_boots_without_the_api_and_its_mistakes_have_a_line_and_a_key() {
    let directory = tempdir().unwrap();
    let source = json!({
        "kernel_image_path": assets::cloud_kernel(),
        "boot_args": format!("{BOOT_ARGS} init=/bin/echo -- hi"),
    });
    let run = |disk: &Path| {
        let drive = root_drive(disk);
        let text =
            format!("\u{feff}{{\r\n\"boot-source\": {source},\r\n\"drives\": [\r\n{drive}]}}");
        let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(directory.path().join("vm.json"), bytes).unwrap();
        let flags = "--no-api --config-file vm.json";
        Process::run(&mut monitor(Engine::Soft, directory.path(), flags), "")
    };
    run("gone".as_ref())
        .expect_status(1)
        .expect_stderr("vm.json: drives[0].path_on_host: ")
        .expect_stderr("(line 4)");
    run(&shell_disk()).expect_status(0).expect_stdout("hi\n");
}

#[test]
fn serial_output_goes_to_its_file_up_to_its_limit() {
    let directory = tempdir().unwrap();
    let mut command = monitor(Engine::Soft, directory.path(), "--api-sock api");
    let process = Process::start(&mut command);
    let mut api = Client::connect(&directory.path().join("api"));
    let limit = json!({"size": 100, "refill_time": 1_000_000_000});
    let serial = json!({"serial_out_path": "serial", "rate_limiter": limit});
    api.put("/serial", &serial);
    let boot_args = BOOT_ARGS.replace("quiet", "");
    let source = json!({"kernel_image_path": assets::cloud_kernel(), "boot_args": boot_args});
    api.put("/boot-source", &source);
    api.act("InstanceStart");

    assert_eq!(process.finish().expect_status(0).stdout, "");
    let written = fs::read_to_string(directory.path().join("serial")).unwrap();
    assert_eq!(written.len(), 100, "{written}");
    assert!(written.contains("Linux version"), "{written}");
}

/// The service is at an address of our choice, and the TAP device leads nowhere.
fn serves_metadata(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let disk = shell_disk();
    engine.host_isolated(|| {
        check_metadata(engine, &kernel, &disk, "V1");
        check_metadata(engine, &kernel, &disk, "V2");
    });
}

fn check_metadata(engine: Engine, kernel: &Path, disk: &Path, version: &str) {
    const ADDRESS: &str = "169.254.77.7";
    let directory = tempdir().unwrap();
    let config = json!({
        "boot-source": {"kernel_image_path": kernel, "boot_args": BOOT_ARGS},
        "drives": [root_drive(disk)],
        "network-interfaces": [{"iface_id": "eth", "host_dev_name": "tap0"}],
        "mmds-config": {"network_interfaces": ["eth"], "ipv4_address": ADDRESS, "version": version},
    });
    let data = json!({"a": {"b": "one", "long": "x".repeat(40_000)}});
    fs::write(directory.path().join("vm.json"), config.to_string()).unwrap();
    fs::write(directory.path().join("data.json"), data.to_string()).unwrap();

    let flags = "--api-sock api --config-file vm.json --metadata data.json";
    let mut guest = Process::start(&mut monitor(engine, directory.path(), flags));
    guest.expect("ready");
    guest.ask("ip link set eth0 up; ip address add 169.254.77.1/24 dev eth0");
    guest.ask(&format!(
        r#"get() {{ wget -qO- --header "X-metadata-token: $token" http://{ADDRESS}/$1 2>&1; }}"#
    ));
    if version == "V2" {
        assert!(guest.ask("get a/b").contains("401"));
        let request =
            r"PUT /latest/api/token HTTP/1.0\r\nX-metadata-token-ttl-seconds: 600\r\n\r\n";
        guest.ask(&format!(
            "token=$(printf '{request}' | nc {ADDRESS} 80 | tail -n 1)"
        ));
    }
    let answers = guest.ask("get a; echo; get a/b; echo; get a/long | wc -c");
    assert_eq!(answers, "b\nlong\none\n40000");
    let mut api = Client::connect(&directory.path().join("api"));
    api.patch("/mmds", &json!({"a": {"b": "two"}}));
    assert_eq!(guest.ask("get a/b"), "two");
    assert!(guest.ask("get c").contains("404"));
}
