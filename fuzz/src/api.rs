//! HTTP requests and config files, from the first to a running machine and its snapshot. A refusal
//! changes nothing.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::{Value, json};
use vmm_firecracker::types::{LogLevel, Logger};
use vmm_firecracker::{Fault, Instance, Operation, Server, config_file, logger};

use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;
use crate::kernel::{MULTIBOOT_HAS_ADDRESSES, multiboot};
use crate::requests::{Example, examples};

/// A snapshot takes time in proportion to memory, so larger machines get no more requests.
const MAX_MEMORY: u64 = 256 << 20;
const MAX_BODY: usize = 51_200;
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

/// Sends bytes in two parts on a new connection, and returns all that comes back.
fn exchange(server: &mut Server, api: &mut Instance, request: &[u8], split: usize) -> Vec<u8> {
    let mut client = UnixStream::connect("api").unwrap();
    let mut answer = Vec::new();
    client.set_nonblocking(true).unwrap();
    server.serve(|call| api.answer(call));
    let (first, second) = request.split_at(split);
    for part in first.chunks(16 << 10).chain(second.chunks(16 << 10)) {
        _ = client.write(part);
        server.serve(|call| api.answer(call));
        match client.read_to_end(&mut answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => break,
        }
    }
    answer
}

fn configuration(server: &mut Server, api: &mut Instance) -> Vec<u8> {
    exchange(server, api, b"GET /vm/config HTTP/1.1\r\n\r\n", 0)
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
    let bytes = text_of(input, file);
    let text = vmm_firecracker::json::decode(&bytes)?;
    let steps = config_file::read(&text, |path| fs::read(path).map_err(Fault::new))?;
    for step in steps {
        api.apply(step.request)
            .map_err(|fault| step.origin.explain(fault))?;
    }
    Ok(())
}

/// The bytes of all the machine's memory, or zero before its start.
fn memory_size(api: &mut Instance) -> u64 {
    api.machine().map_or(0, |machine| machine.memory_size())
}

/// Sends a request, perhaps changed or damaged, and checks what comes of it.
fn send(input: &mut Input, server: &mut Server, api: &mut Instance, example: Example) {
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
    let before = configuration(server, api);
    let split = input.index(request.len() + 1);
    let answer = exchange(server, api, &request, split);
    assert!(
        answer.starts_with(b"HTTP/1.1 ") || answer.is_empty() && request != whole,
        "there is no answer"
    );
    if request == whole && answer.starts_with(b"HTTP/1.1 4") {
        assert!(
            configuration(server, api) == before,
            "a refusal has changed the configuration"
        );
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
    let server = &mut Server::bind(Path::new("api"), MAX_BODY).unwrap();
    let mut api = crate::instance::new(input.flag());
    if input.one_in(4) {
        _ = load_config_file(input, &mut api);
    }
    let mut started = false;
    for mut example in examples() {
        let choice = input.below(8);
        if input.is_empty() || memory_size(&mut api) > MAX_MEMORY {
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
            _ if example.path == "/snapshot/load" => api = crate::instance::new(false),
            _ => {}
        }
        send(input, server, &mut api, example);
        started |= memory_size(&mut api) != 0;
    }
    started
}

/// Returns whether a machine started.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/dev/net/tun"]);
    JAIL.run(data)
}
