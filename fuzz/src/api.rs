//! HTTP requests and config files, from the first to a running machine and its snapshot. A refusal
//! changes nothing, and no request leads to a forbidden system call.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;

use rustix::mount::{self, UnmountFlags};
use serde_json::{Value, json};
use vmm_firecracker::types::{LogLevel, Logger};
use vmm_firecracker::{Fault, Instance, Operation, config_file, logger};

use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;
use crate::kernel::{MULTIBOOT_HAS_ADDRESSES, multiboot};
use crate::monitor::{Monitor, SOCKET};
use crate::requests::{self, Example, examples};

/// A snapshot takes time in proportion to memory, so larger machines get no more requests.
const MAX_MEMORY: u64 = 256 << 20;
const WORDS: [&str; 24] = [
    "",
    "kernel",
    "disk",
    "state",
    "memory",
    "log",
    "vsock",
    "template",
    "/",
    "disk/x",
    "a",
    "b",
    "tap0",
    "2M",
    "Uffd",
    "Diff",
    "Async",
    "Transparent",
    "T2",
    "Trace",
    "0x80000008",
    "0xd",
    "0b00000000",
    "0b11111111111111111111111111111111",
];

/// Places for a snapshot's files, most of which lead the C library or `std` off its usual way.
const ODD_PATHS: [&str; 12] = [
    "state",
    "memory",
    "state/",
    "folder",
    "folder/",
    "folder/..",
    "folder/../state",
    "folder/./new/",
    "link",
    "dangling",
    "mounted",
    "/dev/net/tun",
];

/// Sends bytes in two parts on a new connection, and returns all that comes back.
fn exchange(monitor: &Monitor, request: &[u8], split: usize) -> Vec<u8> {
    let mut client = UnixStream::connect(SOCKET).unwrap();
    let mut answer = Vec::new();
    client.set_nonblocking(true).unwrap();
    monitor.serve();
    let (first, second) = request.split_at(split);
    for part in first.chunks(16 << 10).chain(second.chunks(16 << 10)) {
        _ = client.write(part);
        monitor.serve();
        match client.read_to_end(&mut answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => break,
        }
    }
    answer
}

fn configuration(monitor: &Monitor) -> Vec<u8> {
    exchange(monitor, b"GET /vm/config HTTP/1.1\r\n\r\n", 0)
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

fn config_file(input: &mut Input) -> Vec<u8> {
    let mut file = json!({});
    for Example {
        path, key, body, ..
    } in examples()
    {
        let Some(key) = key else {
            continue;
        };
        if key == "cpu-config" && input.flag() {
            _ = fs::write("template", text_of(input, body));
            file[key] = json!("template");
            continue;
        }
        let is_left_out = key != "boot-source" && input.flag();
        if !is_left_out {
            let is_list = path.ends_with("/a");
            file[key] = if is_list { json!([body]) } else { body };
        }
    }
    text_of(input, file)
}

fn load_config_file(bytes: &[u8], api: &mut Instance) -> Result<(), Fault> {
    let text = vmm_firecracker::json::decode(bytes)?;
    let steps = config_file::read(&text, |path| fs::read(path).map_err(Fault::new))?;
    for step in steps {
        api.apply(step.request)
            .map_err(|fault| step.origin.explain(fault))?;
    }
    Ok(())
}

/// Sends a request, perhaps changed or damaged, and checks what comes of it.
fn send(input: &mut Input, monitor: &Monitor, example: Example) {
    let Example { method, path, .. } = example;
    let text = text_of(input, example.body);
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
    let before = configuration(monitor);
    let split = input.index(request.len() + 1);
    let answer = exchange(monitor, &request, split);
    assert!(
        answer.starts_with(b"HTTP/1.1 ") || answer.is_empty() && request != whole,
        "there is no answer"
    );
    if request == whole && answer.starts_with(b"HTTP/1.1 4") {
        assert!(
            configuration(monitor) == before,
            "a refusal has changed the configuration"
        );
    }
}

/// Pauses the machine, and saves it to links, mount points and other odd places.
fn save_to_odd_paths(input: &mut Input, monitor: &Monitor) {
    // The requests so far may have taken these names.
    _ = fs::create_dir("folder");
    _ = symlink("folder/../memory", "link");
    _ = symlink("folder/missing", "dangling");
    _ = fs::write("mounted", "");
    let is_mounted = mount::mount_bind("memory", "mounted").is_ok();

    let pause = requests::patch("/vm", json!({"state": "Paused"}));
    send(input, monitor, pause);
    for _ in 0..input.below(4) {
        let body = json!({
            "snapshot_path": input.pick(&ODD_PATHS),
            "mem_file_path": input.pick(&ODD_PATHS),
            "snapshot_type": input.pick(&["Full", "Diff"]),
        });
        send(input, monitor, requests::put("/snapshot/create", body));
    }
    if is_mounted {
        mount::unmount("mounted", UnmountFlags::DETACH).unwrap();
    }
}

fn body(input: &mut Input) -> bool {
    // HLT, and a jump back to it.
    const HALT: [u8; 3] = [0xf4, 0xeb, 0xfd];
    let kernel = multiboot(&mut Input(&[]), MULTIBOOT_HAS_ADDRESSES, &HALT);
    fs::write("kernel", kernel).unwrap();
    fs::write("disk", [0; 4096]).unwrap();
    let quiet = Logger {
        log_path: Some("log".into()),
        level: Some(LogLevel::Off),
        ..Logger::default()
    };
    logger::configure("fuzz", &quiet).unwrap();
    let mut monitor = Monitor::start(input.flag());
    if input.one_in(4) {
        let bytes = config_file(input);
        monitor.call(move |_, api| _ = load_config_file(&bytes, api));
    }
    let mut started = false;
    for mut example in examples() {
        let choice = input.below(8);
        if input.is_empty() || monitor.memory_size() > MAX_MEMORY {
            break;
        }
        let is_essential = ["/boot-source", "/actions", "/vm"].contains(&example.path);
        match choice {
            0..3 if !is_essential => continue,
            // The body goes to any operation.
            3 => {
                let operation = &Operation::ALL[input.index(Operation::ALL.len())];
                example.method = operation.method;
                example.path = operation.path;
                if operation.method == "GET" {
                    example.body = Value::Null;
                }
            }
            _ if example.path == "/snapshot/load" => {
                drop(monitor);
                monitor = Monitor::start(false);
            }
            _ => {}
        }
        send(input, &monitor, example);
        started |= monitor.memory_size() != 0;
    }
    if (1..=MAX_MEMORY).contains(&monitor.memory_size()) {
        save_to_odd_paths(input, &monitor);
    }
    started
}

/// Returns whether a machine started.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/dev/net/tun"]);
    JAIL.run(data)
}
