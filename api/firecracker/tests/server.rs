//! The HTTP server, as clients meet it on its socket.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use vmm_firecracker::{Reply, Server};

const LIMIT: usize = 1000;
const GET: &str = "GET / HTTP/1.1\r\n\r\n";

struct Rig {
    server: Server,
    path: PathBuf,
    _folder: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("api");
        Self {
            server: Server::bind(&path, LIMIT).unwrap(),
            path,
            _folder: folder,
        }
    }

    fn serve(&mut self) {
        for _ in 0..4 {
            self.server
                .serve(|call| Reply::json(&format!("{:?}", call.request?)));
        }
    }

    fn connect(&mut self) -> UnixStream {
        let client = UnixStream::connect(&self.path).unwrap();
        client.set_nonblocking(true).unwrap();
        self.serve();
        client
    }

    /// Sends text, and returns what comes back, with `<end>` if the server hangs up.
    fn send(&mut self, mut client: &UnixStream, text: &str) -> String {
        client.write_all(text.as_bytes()).unwrap();
        self.serve();
        let mut answer = Vec::new();
        let open = client
            .read_to_end(&mut answer)
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        String::from_utf8(answer).unwrap() + if open { "" } else { "<end>" }
    }

    fn request(&mut self, line: &str, body: &str) -> String {
        let client = self.connect();
        let size = body.len();
        let request = format!("{line} HTTP/1.1\r\nContent-Length: {size}\r\n\r\n{body}");
        self.send(&client, &request)
    }
}

#[test]
fn a_connection_carries_many_requests_however_they_are_cut() {
    let mut rig = Rig::new();
    let client = rig.connect();
    assert_eq!(
        rig.send(&client, &GET.repeat(3)).matches("200 OK").count(),
        3
    );
    let request =
        "PATCH http://localhost/vm HTTP/1.1\r\ncontent-length: 18\r\n\r\n{\"state\":\"Paused\"}";
    let mut answer = String::new();
    for letter in request.chars() {
        answer += &rig.send(&client, &letter.to_string());
    }
    assert!(
        answer.ends_with("\"PatchVm(Vm { state: Paused })\""),
        "{answer}"
    );
    assert!(
        rig.send(&client, "GET / HTTP/1.0\r\n\r\n")
            .ends_with("\"DescribeInstance\"<end>")
    );
}

#[test]
fn a_client_that_expects_100_continue_gets_it() {
    let mut rig = Rig::new();
    let client = rig.connect();
    let head = "PUT /entropy HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n";
    assert_eq!(rig.send(&client, head), "HTTP/1.1 100 Continue\r\n\r\n");
    assert!(rig.send(&client, "{}").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_body_past_the_limit_is_refused_before_it_is_sent() {
    let mut rig = Rig::new();
    let client = rig.connect();
    let answer = rig.send(
        &client,
        "PUT /mmds HTTP/1.1\r\nContent-Length: 1001\r\n\r\n",
    );
    assert!(
        answer.starts_with("HTTP/1.1 400") && answer.contains("the limit is 1000"),
        "{answer}"
    );
    assert!(
        rig.send(&client, &("x".repeat(1001) + GET))
            .starts_with("HTTP/1.1 200")
    );
    assert!(
        rig.request("PUT /mmds", &"1".repeat(200))
            .starts_with("HTTP/1.1 200")
    );

    let answer = rig.send(
        &client,
        "PUT /mmds HTTP/1.1\r\nConnection: close\r\nContent-Length: 1001\r\n\r\n",
    );
    assert!(
        answer.contains("Connection: close") && !answer.ends_with("<end>"),
        "{answer}"
    );
    assert_eq!(rig.send(&client, &"x".repeat(1001)), "<end>");
}

#[test]
fn what_is_not_http_is_refused_and_hung_up_on() {
    let mut rig = Rig::new();
    let endless = format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(9000));
    let chunked = "PUT /mmds HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
    let crowded = format!("GET / HTTP/1.1\r\n{}\r\n", "A: a\r\n".repeat(65));
    let sizes = ["18446744073709551616", "+0", "0\r\nContent-Length: 1"];
    let sizes = sizes.map(|size| format!("GET / HTTP/1.1\r\nContent-Length: {size}\r\n\r\n"));
    for text in ["\0\r\n", &endless, &crowded, chunked]
        .into_iter()
        .chain(sizes.iter().map(String::as_str))
    {
        let client = rig.connect();
        let answer = rig.send(&client, text);
        assert!(
            answer.starts_with("HTTP/1.1 400")
                && answer.contains("fault_message")
                && answer.ends_with("<end>"),
            "{answer}"
        );
    }
}

#[test]
fn stalled_clients_block_no_other() {
    let mut rig = Rig::new();
    let mut silent = Vec::new();
    for _ in 0..100 {
        silent.push(rig.connect());
    }
    assert_eq!(
        rig.send(
            &silent[99],
            "PUT /mmds HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"
        ),
        ""
    );
    // This one never reads, so in the end the server stops reading from it.
    let mut deaf = rig.connect();
    let mut taken = 0;
    while taken < 10_000 {
        rig.serve();
        if deaf.write_all(GET.repeat(100).as_bytes()).is_err() {
            break;
        }
        taken += 1;
    }
    assert!(taken < 10_000);
    assert!(rig.request("GET /version", "").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_refusal_names_the_field() {
    let mut rig = Rig::new();
    for (line, body, expected) in [
        (
            "PUT /machine-config",
            r#"{"vcpu_count":257,"mem_size_mib":1}"#,
            "vcpu_count: invalid value",
        ),
        (
            "PUT /machine-config",
            r#"{"vcpu_count":1,"mem_size_mib":-1}"#,
            "mem_size_mib: invalid value",
        ),
        (
            "PUT /machine-config",
            r#"{"vcpu_count":1}"#,
            "missing field `mem_size_mib`",
        ),
        (
            "PATCH /machine-config",
            r#"{"cores":1}"#,
            "cores: unknown field",
        ),
        (
            "PUT /entropy",
            r#"{"rate_limiter":{"ops":{"size":"1"}}}"#,
            "rate_limiter.ops.size: invalid type",
        ),
        (
            "PUT /cpu-config",
            r#"{"msr_modifiers":[{"addr":"1","bitmap":"0b2"}]}"#,
            "msr_modifiers[0].bitmap: ",
        ),
        (
            "PUT /network-interfaces/a",
            r#"{"iface_id":"a","host_dev_name":"t","guest_mac":"1"}"#,
            "guest_mac: ",
        ),
        ("PATCH /pmem/a", r#"{"id":"b"}"#, "id: the body says"),
        ("PUT /entropy", "", "needs a JSON body"),
        ("PUT /entropy", "{} {}", "trailing characters"),
        ("DELETE /drives/a", "", "only PUT, PATCH"),
    ] {
        let answer = rig.request(line, body);
        assert!(
            answer.starts_with("HTTP/1.1 400") && answer.contains(expected),
            "{line} {body}: {answer}"
        );
    }
}
