//! Firecracker's API, flags and config file.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use vmm_testkit::api::{Client, Value, json};
use vmm_testkit::{
    Engine, Process, assets, namespace, on_both_engines, output, shell, skip, tempdir,
};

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
        for name in $(busybox --list); do [ -e "root/bin/$name" ] || ln -s busybox "root/bin/$name"; done
        printf '%s\n' '#!/bin/sh' 'mount -t proc proc /proc' 'mount -t sysfs sys /sys' 'stty -echo' 'echo ready' \
            'dd bs=4096 | sh' >root/sbin/init
        chmod +x root/sbin/init
        mke2fs -q -t ext4 -d root root.ext4 16M
        rm -r root"#;
    assets::cached("shell-disk", script, &[]).join("root.ext4")
}

/// The program, to be run in `directory` on `engine`.
fn monitor(engine: Engine, directory: &Path) -> Command {
    let mut command = program();
    command
        .current_dir(directory)
        .env("VMM_ACCEL", engine.accel());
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
        replay
            .arg(shared.join("replay"))
            .arg(program().get_program())
            .arg(shared.join("scenarios.json"));
        Process::run(replay.env("VMM_ACCEL", engine.accel()), "")
            .expect_stdout("92 passed, 0 failed");
    });
}

#[test]
fn a_refusal_names_its_field_and_changes_nothing() {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("disk"), [0; 4096]).unwrap();
    let process = Process::start(monitor(Engine::Soft, directory.path()).args([
        "--api-sock",
        "api",
        "--id",
        "a-1",
    ]));
    let mut api = Client::connect(&directory.path().join("api"));
    assert_eq!(api.call("GET", "/", &Value::Null)["id"], "a-1");
    api.call("PUT", "/drives/root", &root_drive("disk".as_ref()));
    api.call("PUT", "/boot-source", &json!({"kernel_image_path": "disk"}));
    let before = api.call("GET", "/vm/config", &Value::Null);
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
            json!({"vcpu_count": 1, "mem_size_mib": 128, "cpu_template": "T2"}),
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
    assert_eq!(api.call("GET", "/vm/config", &Value::Null), before);
    assert_eq!(api.call("GET", "/", &Value::Null)["state"], "Not started");

    process.terminate();
    assert_eq!(process.finish().signal, Some(libc::SIGTERM));
    assert_eq!(output(shell("ls").current_dir(&directory)), "disk\n");
}

fn boots_with_templates_log_and_metrics(engine: Engine) {
    let (kernel, disk) = (assets::cloud_kernel(), shell_disk());
    engine.host(|| {
        let directory = tempdir().unwrap();
        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
        let mut command = monitor(engine, directory.path());
        command.args(
            "--api-sock api --id mine --log-path log --show-level --boot-timer --start-time-us 1"
                .split(' '),
        );
        let mut guest = Process::start(&mut command);
        let mut api = Client::connect(&directory.path().join("api"));
        api.call("PUT", "/metrics", &json!({"metrics_path": "metrics"}));
        api.call(
            "PUT",
            "/machine-config",
            &json!({"vcpu_count": 2, "mem_size_mib": 256, "smt": true}),
        );
        api.call(
            "PUT",
            "/boot-source",
            &json!({"kernel_image_path": kernel, "boot_args": format!("{BOOT_ARGS} -- x")}),
        );
        api.call("PUT", "/drives/root", &root_drive(&disk));
        api.call(
            "PUT",
            "/vsock",
            &json!({"guest_cid": 3, "uds_path": "vsock"}),
        );

        // A start that fails leaves nothing behind, not even the vsock's socket, and can be corrected.
        let start = json!({"action_type": "InstanceStart"});
        api.call(
            "PUT",
            "/cpu-config",
            &json!({"msr_modifiers": [{"addr": "0x12345", "bitmap": "0b1"}]}),
        );
        assert!(
            api.refusal("PUT", "/actions", &start)
                .contains("MSR 0x12345")
        );
        let no_popcnt = json!({"register": "ecx", "bitmap": format!("0b0{}", "x".repeat(23))});
        let leaf = json!({"leaf": "0x1", "subleaf": "0x0", "flags": 0, "modifiers": [no_popcnt]});
        // Linux reads the memory types that firmware left, and these make the first range write-through.
        let msrs = [("0x200", 0x8000_0004u64), ("0x201", 0xf_c000_0800)];
        let msrs = msrs.map(|(addr, value)| json!({"addr": addr, "bitmap": format!("{value:#b}")}));
        api.call(
            "PUT",
            "/cpu-config",
            &json!({"cpuid_modifiers": [leaf], "msr_modifiers": msrs}),
        );
        api.call("PUT", "/actions", &start);

        guest.expect("ready");
        let cmdline = guest.ask("cat /proc/cmdline");
        assert!(
            cmdline.starts_with(&format!("pci=off {BOOT_ARGS} root=/dev/vda ro "))
                && cmdline.ends_with(" -- x")
        );
        assert_eq!(
            guest.ask("grep -c popcnt /proc/cpuinfo; grep -c sse4_2 /proc/cpuinfo"),
            "0\n2"
        );
        assert_eq!(
            guest.ask("cat /sys/devices/system/cpu/cpu1/topology/thread_siblings_list"),
            "0-1"
        );
        let types = guest.ask("cat /proc/mtrr");
        assert!(
            types.contains("base=0x080000000") && types.contains("write-through"),
            "{types}"
        );
        assert_eq!(guest.ask("devmem 0xc0000000 8 123"), "");
        assert!(
            api.refusal("PUT", "/drives/root", &root_drive(&disk))
                .contains("after boot is not offered")
        );
        guest.send("reboot -f\n");
        guest.finish().expect_status(0);

        let log = read("log");
        assert!(
            log.contains(" [mine:main:WARN] refused PUT /actions")
                && log.contains("Guest-boot-time = "),
            "{log}"
        );
        let lines: Vec<Value> = read("metrics")
            .lines()
            .map(|line| line.parse().unwrap())
            .collect();
        let total = |group: &str, name: &str| {
            lines
                .iter()
                .map(|line| line[group][name].as_u64().unwrap())
                .sum::<u64>()
        };
        assert_eq!(
            (
                total("put_api_requests", "actions_count"),
                total("put_api_requests", "actions_fails")
            ),
            (2, 1)
        );
        assert_eq!(
            (
                total("block", "read_bytes") > 1 << 19,
                total("block_root", "write_bytes")
            ),
            (true, 0)
        );
        assert!(total("vcpu", "exit_io_out") > 100 && total("vcpu", "exit_mmio_write") > 0);
        assert_eq!(total("vcpu", "rescues"), 0);
        assert!(total("api_server", "process_startup_time_us") > 0);
    });
}

#[test]
fn a_config_file_boots_without_the_api_and_its_mistakes_have_a_line_and_a_key() {
    let directory = tempdir().unwrap();
    let run = |disk: &Path| {
        let text = format!(
            "\u{feff}{{\r\n\"boot-source\": {},\r\n\"drives\": [\r\n{}]}}",
            json!({"kernel_image_path": assets::cloud_kernel(), "boot_args": format!("{BOOT_ARGS} init=/bin/echo -- hi")}),
            root_drive(disk)
        );
        let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(directory.path().join("vm.json"), bytes).unwrap();
        Process::run(
            monitor(Engine::Soft, directory.path()).args(["--no-api", "--config-file", "vm.json"]),
            "",
        )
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
    let process =
        Process::start(monitor(Engine::Soft, directory.path()).args(["--api-sock", "api"]));
    let mut api = Client::connect(&directory.path().join("api"));
    let limit = json!({"size": 100, "refill_time": 1_000_000_000});
    api.call(
        "PUT",
        "/serial",
        &json!({"serial_out_path": "serial", "rate_limiter": limit}),
    );
    let boot_args = BOOT_ARGS.replace("quiet", "");
    api.call(
        "PUT",
        "/boot-source",
        &json!({"kernel_image_path": assets::cloud_kernel(), "boot_args": boot_args}),
    );
    api.call("PUT", "/actions", &json!({"action_type": "InstanceStart"}));
    assert_eq!(process.finish().expect_status(0).stdout, "");
    let written = fs::read_to_string(directory.path().join("serial")).unwrap();
    assert!(
        written.len() == 100 && written.contains("Linux version"),
        "{written}"
    );
}

/// The service is at an address of our choice, and the TAP device leads nowhere.
fn serves_metadata(engine: Engine) {
    let (kernel, disk) = (assets::cloud_kernel(), shell_disk());
    let scenario = |version: &str| {
        let directory = tempdir().unwrap();
        let config = json!({
            "boot-source": {"kernel_image_path": kernel, "boot_args": BOOT_ARGS},
            "drives": [root_drive(&disk)],
            "network-interfaces": [{"iface_id": "eth", "host_dev_name": "tap0"}],
            "mmds-config": {"network_interfaces": ["eth"], "ipv4_address": "169.254.77.7", "version": version},
        });
        fs::write(directory.path().join("vm.json"), config.to_string()).unwrap();
        fs::write(
            directory.path().join("data.json"),
            json!({"a": {"b": "one", "long": "x".repeat(40_000)}}).to_string(),
        )
        .unwrap();
        let flags = "--api-sock api --config-file vm.json --metadata data.json".split(' ');
        let mut guest = Process::start(monitor(engine, directory.path()).args(flags));
        guest.expect("ready");
        guest.ask("ip link set eth0 up; ip address add 169.254.77.1/24 dev eth0");
        guest.ask(r#"get() { wget -qO- --header "X-metadata-token: $token" http://169.254.77.7/$1 2>&1; }"#);
        if version == "V2" {
            assert!(guest.ask("get a/b").contains("401"));
            let request =
                r"PUT /latest/api/token HTTP/1.0\r\nX-metadata-token-ttl-seconds: 600\r\n\r\n";
            guest.ask(&format!(
                "token=$(printf '{request}' | nc 169.254.77.7 80 | tail -n 1)"
            ));
        }
        assert_eq!(
            guest.ask("get a; echo; get a/b; echo; get a/long | wc -c"),
            "b\nlong\none\n40000"
        );
        Client::connect(&directory.path().join("api")).call(
            "PATCH",
            "/mmds",
            &json!({"a": {"b": "two"}}),
        );
        assert_eq!(guest.ask("get a/b"), "two");
        assert!(guest.ask("get c").contains("404"));
    };
    engine.host(|| namespace::isolated(|| ["V1", "V2"].into_iter().for_each(scenario)));
}
