//! HTTP requests and config files, from the first to a running machine and its snapshot. A refusal changes nothing.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::{Value, json};
use vmm_firecracker::Instance;
use vmm_firecracker::types::{LogLevel, Logger};
use vmm_firecracker::{Fault, Operation, Server, config_file, logger};

use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;

/// A snapshot takes time in proportion to memory, so larger machines get no more requests.
const MAX_MEMORY: u64 = 256 << 20;
#[rustfmt::skip]
const WORDS: [&str; 24] = [
    "", "kernel", "disk", "state", "memory", "log", "vsock", "template", "/", "disk/x", "a", "b", "tap0", "2M", "Uffd",
    "Diff", "Async", "Transparent", "T2", "Trace", "0x80000008", "0xd", "0b00000000", "0b11111111111111111111111111111111",
];

/// One of each request that has a body, in an order in which they succeed: method, path, config file's key and body.
fn examples() -> Vec<(&'static str, &'static str, &'static str, Value)> {
    let bucket = json!({"size": 1000, "one_time_burst": 10, "refill_time": 100});
    let limiter = json!({"bandwidth": bucket, "ops": bucket});
    let leaf = json!({"leaf": "0x1", "subleaf": "0", "flags": 0, "modifiers": [{"register": "ecx", "bitmap": "0b0x"}]});
    let msr = json!({"addr": "0x1a0", "bitmap": "0bx1"});
    #[rustfmt::skip]
    let examples = vec![
        ("PUT", "/boot-source", "boot-source", json!({"kernel_image_path": "kernel", "initrd_path": "disk", "boot_args": "a"})),
        ("PUT", "/machine-config", "machine-config", json!({"vcpu_count": 1, "mem_size_mib": 4, "smt": false,
            "track_dirty_pages": true, "huge_pages": "None", "cpu_template": "None"})),
        ("PATCH", "/machine-config", "", json!({"vcpu_count": 2, "mem_size_mib": 8, "smt": true})),
        ("PUT", "/cpu-config", "cpu-config", json!({"kvm_capabilities": ["!7"], "cpuid_modifiers": [leaf], "msr_modifiers": [msr]})),
        ("PUT", "/logger", "logger", json!({"log_path": "log", "level": "Debug", "show_level": true, "module": "vmm"})),
        ("PUT", "/metrics", "metrics", json!({"metrics_path": "metrics", "emit_id": true, "properties": {"a": "b"}})),
        ("PUT", "/drives/a", "drives", json!({"drive_id": "a", "path_on_host": "disk", "is_root_device": true, "partuuid": "a",
            "is_read_only": false, "cache_type": "Writeback", "io_engine": "Sync", "rate_limiter": limiter})),
        ("PUT", "/pmem/a", "pmem", json!({"id": "a", "path_on_host": "disk", "root_device": false, "read_only": true})),
        ("PUT", "/network-interfaces/a", "network-interfaces", json!({"iface_id": "a", "host_dev_name": "tap0",
            "guest_mac": "06:00:00:00:00:01", "mtu": 1500, "rx_rate_limiter": limiter})),
        ("PUT", "/mmds/config", "mmds-config", json!({"network_interfaces": ["a"], "version": "V2", "ipv4_address": "169.254.7.7"})),
        ("PUT", "/vsock", "vsock", json!({"guest_cid": 3, "uds_path": "vsock"})),
        ("PUT", "/entropy", "entropy", json!({"rate_limiter": limiter})),
        ("PUT", "/balloon", "balloon", json!({"amount_mib": 1, "deflate_on_oom": true, "stats_polling_interval_s": 1,
            "free_page_hinting": true, "free_page_reporting": true})),
        ("PUT", "/hotplug/memory", "memory-hotplug", json!({"total_size_mib": 128, "block_size_mib": 2, "slot_size_mib": 128})),
        ("PUT", "/serial", "", json!({"serial_out_path": "serial", "rate_limiter": bucket})),
        ("PUT", "/mmds", "", json!({"a": {"b": "c", "d": [1]}})),
        ("PUT", "/actions", "", json!({"action_type": "InstanceStart"})),
        ("PATCH", "/mmds", "", json!({"a": {"b": null, "e": {"f": "g"}}})),
        ("PATCH", "/drives/a", "", json!({"drive_id": "a", "path_on_host": "disk", "rate_limiter": limiter})),
        ("PATCH", "/pmem/a", "", json!({"id": "a", "rate_limiter": limiter})),
        ("PATCH", "/network-interfaces/a", "", json!({"iface_id": "a", "tx_rate_limiter": limiter})),
        ("PATCH", "/balloon", "", json!({"amount_mib": 2})),
        ("PATCH", "/balloon/statistics", "", json!({"stats_polling_interval_s": 2})),
        ("PATCH", "/balloon/hinting/start", "", json!({"acknowledge_on_stop": true})),
        ("PATCH", "/hotplug/memory", "", json!({"requested_size_mib": 2})),
        ("PUT", "/actions", "", json!({"action_type": "FlushMetrics"})),
        ("PUT", "/actions", "", json!({"action_type": "SendCtrlAltDel"})),
        ("PATCH", "/vm", "", json!({"state": "Paused"})),
        ("PUT", "/snapshot/create", "", json!({"snapshot_path": "state", "mem_file_path": "memory", "snapshot_type": "Diff"})),
        ("PATCH", "/vm", "", json!({"state": "Resumed"})),
        ("PUT", "/snapshot/load", "", json!({"snapshot_path": "state", "resume_vm": true, "clock_realtime": true,
            "mem_backend": {"backend_type": "File", "backend_path": "memory"}, "huge_pages": "Snapshot", "network_overrides": []})),
    ];
    examples
}

/// Sends bytes in two parts on a new connection, and returns all that comes back.
fn exchange(server: &mut Server, api: &mut Instance, request: &[u8], split: usize) -> Vec<u8> {
    let (mut client, mut answer) = (UnixStream::connect("api").unwrap(), Vec::new());
    client.set_nonblocking(true).unwrap();
    server.serve(|call| api.answer(call));
    for part in [&request[..split], &request[split..]]
        .into_iter()
        .flat_map(|half| half.chunks(16 << 10))
    {
        _ = client.write(part);
        server.serve(|call| api.answer(call));
        match client.read_to_end(&mut answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => break,
        }
    }
    answer
}

fn text_of(input: &mut Input, mut document: Value) -> Vec<u8> {
    while input.one_in(4) {
        change(input, &mut document, &WORDS);
    }
    let mut text = if document.is_null() {
        Vec::new()
    } else {
        serde_json::to_vec_pretty(&document).unwrap()
    };
    input.damage(&mut text);
    text
}

fn load_config_file(input: &mut Input, api: &mut Instance) -> Result<(), Fault> {
    let mut file = json!({});
    for (_, path, key, body) in examples()
        .into_iter()
        .filter(|example| !example.2.is_empty())
    {
        match key {
            "cpu-config" if input.flag() => {
                (file[key], _) = (
                    json!("template"),
                    fs::write("template", text_of(input, body)),
                )
            }
            _ if key != "boot-source" && input.flag() => {}
            _ => {
                file[key] = if path.ends_with("/a") {
                    json!([body])
                } else {
                    body
                }
            }
        }
    }
    let bytes = text_of(input, file);
    let text = vmm_firecracker::json::decode(&bytes)?;
    let steps = config_file::read(&text, |path| fs::read(path).map_err(Fault::new))?;
    steps.into_iter().try_for_each(|step| {
        api.apply(step.request)
            .map(drop)
            .map_err(|fault| step.origin.explain(fault))
    })
}

/// The bytes of all the machine's memory, or zero before its start.
fn memory_size(api: &mut Instance) -> u64 {
    api.machine().map_or(0, |machine| machine.memory_size())
}

fn body(input: &mut Input) -> bool {
    const HALT: [u8; 3] = [0xf4, 0xeb, 0xfd];
    fs::write(
        "kernel",
        crate::kernel::multiboot(&mut Input(&[]), 1 << 16, &HALT),
    )
    .unwrap();
    fs::write("disk", [0; 4096]).unwrap();
    let quiet = Logger {
        log_path: Some("log".into()),
        level: Some(LogLevel::Off),
        ..Logger::default()
    };
    logger::configure("fuzz", &quiet).unwrap();
    let (server, mut api) = (
        &mut Server::bind(Path::new("api"), 51_200).unwrap(),
        crate::instance::new(input.flag()),
    );
    if input.one_in(4) {
        _ = load_config_file(input, &mut api);
    }
    let mut started = false;
    for (mut method, mut path, _, mut document) in examples() {
        match input.below(8) {
            _ if input.is_empty() || memory_size(&mut api) > MAX_MEMORY => break,
            0..3 if !["/boot-source", "/actions", "/vm"].contains(&path) => continue,
            3 => {
                Operation { method, path, .. } = Operation::ALL[input.index(Operation::ALL.len())];
                document = if method == "GET" {
                    Value::Null
                } else {
                    document
                };
            }
            _ if path == "/snapshot/load" => api = crate::instance::new(false),
            _ => {}
        }
        let text = text_of(input, document);
        let extra = input.pick(&[
            "",
            "",
            "Expect: 100-continue\r\n",
            "Connection: close\r\n",
            "Transfer-Encoding: a\r\n",
        ]);
        let head = format!(
            "{method} {path} HTTP/1.1\r\n{extra}Content-Length: {}\r\n\r\n",
            text.len()
        );
        let whole = [head.as_bytes(), &text].concat();
        let mut request = whole.clone();
        input.damage(&mut request);
        let config = |server: &mut _, api: &mut _| {
            exchange(server, api, b"GET /vm/config HTTP/1.1\r\n\r\n", 0)
        };
        let before = config(server, &mut api);
        let answer = exchange(server, &mut api, &request, input.index(request.len() + 1));
        assert!(
            answer.starts_with(b"HTTP/1.1 ") || answer.is_empty() && request != whole,
            "there is no answer"
        );
        if request == whole && answer.starts_with(b"HTTP/1.1 4") {
            assert!(
                config(server, &mut api) == before,
                "a refusal has changed the configuration"
            );
        }
        started |= memory_size(&mut api) != 0;
    }
    started
}

/// Returns whether a machine started.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/dev/net/tun"]);
    JAIL.run(data)
}
