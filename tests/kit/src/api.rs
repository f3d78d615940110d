//! A client of the REST API, for our monitor and for Firecracker.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

use crate::PATIENCE;

/// Short, since benchmarks time a start that includes it.
const RETRY_PERIOD: Duration = Duration::from_micros(200);

/// One connection.
pub struct Client(BufReader<UnixStream>);

impl Client {
    /// Connects as soon as a server listens at `socket`.
    pub fn connect(socket: &Path) -> Self {
        let deadline = Instant::now() + PATIENCE;
        let stream = loop {
            match UnixStream::connect(socket) {
                Ok(stream) => break stream,
                Err(error) => assert!(
                    Instant::now() < deadline,
                    "cannot connect to {}: {error}",
                    socket.display()
                ),
            }
            std::thread::sleep(RETRY_PERIOD);
        };
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    /// Sends a request, and does not wait for its answer. A null `body` is left out.
    pub fn send(&mut self, method: &str, path: &str, body: &Value) {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let request = format!(
            "{method} {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
    }

    /// The answer's status and its body.
    pub fn request(&mut self, method: &str, path: &str, body: &Value) -> (u16, Value) {
        self.send(method, path, body);
        self.answer()
    }

    /// The status and the body of the next answer.
    pub fn answer(&mut self) -> (u16, Value) {
        let lines = (&mut self.0).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let status = head.first().and_then(|line| status_in(line));
        let length = head.iter().find_map(|line| content_length_in(line));
        let mut body = vec![0; length.unwrap_or(0)];
        self.0.read_exact(&mut body).unwrap();
        let body = serde_json::from_slice(&body).unwrap_or_default();
        (status.expect("an answer"), body)
    }

    /// Makes a request that must succeed, and returns the answer's body.
    #[track_caller]
    pub fn call(&mut self, method: &str, path: &str, body: &Value) -> Value {
        let (status, answer) = self.request(method, path, body);
        assert!(status < 300, "{method} {path} {body} got {status} {answer}");
        answer
    }

    /// Makes a GET that must succeed.
    #[track_caller]
    pub fn get(&mut self, path: &str) -> Value {
        self.call("GET", path, &Value::Null)
    }

    /// Makes a PUT that must succeed.
    #[track_caller]
    pub fn put(&mut self, path: &str, body: &Value) {
        self.call("PUT", path, body);
    }

    /// Makes a PUT that must succeed of each path and body, in order.
    #[track_caller]
    pub fn put_all(&mut self, requests: &[(&str, Value)]) {
        for (path, body) in requests {
            self.put(path, body);
        }
    }

    /// Makes a PATCH that must succeed.
    #[track_caller]
    pub fn patch(&mut self, path: &str, body: &Value) {
        self.call("PATCH", path, body);
    }

    /// Asks for an action, such as `InstanceStart`, that must succeed.
    #[track_caller]
    pub fn act(&mut self, action: &str) {
        self.put("/actions", &json!({"action_type": action}));
    }

    /// Makes a request that must be refused, and returns the reason.
    #[track_caller]
    pub fn refusal(&mut self, method: &str, path: &str, body: &Value) -> String {
        let (status, answer) = self.request(method, path, body);
        assert_eq!(status, 400, "{method} {path} {body}");
        answer["fault_message"].as_str().unwrap().into()
    }
}

fn status_in(status_line: &str) -> Option<u16> {
    status_line.split(' ').nth(1)?.parse().ok()
}

fn content_length_in(header: &str) -> Option<usize> {
    let header = header.to_lowercase();
    let value = header.strip_prefix("content-length:")?;
    value.trim().parse().ok()
}
