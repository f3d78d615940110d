//! An HTTP server that answers each request from a fresh machine, with the body as the command's
//! input.
//!
//!     cargo run --release --example serve -- 127.0.0.1:8080 python:3.12-slim python3 -
//!     curl -d 'print(6 * 7)' http://127.0.0.1:8080

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use vmm::sandbox::{Command, ExitStatus, Root};

const WORKERS: usize = 4;
const MAX_REQUEST: u64 = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(60);

/// Reads a request, and returns its body.
fn read_body(stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut request = BufReader::new(stream.take(MAX_REQUEST));
    let mut length = None;
    for line in request.by_ref().lines().map_while(Result::ok) {
        if line.is_empty() {
            break;
        }
        if length.is_none() {
            length = content_length(&line);
        }
    }
    let mut body = Vec::new();
    request.take(length.unwrap_or(0)).read_to_end(&mut body)?;
    Ok(body)
}

fn content_length(header: &str) -> Option<u64> {
    let header = header.to_lowercase();
    header.strip_prefix("content-length:")?.trim().parse().ok()
}

fn answer(mut stream: &TcpStream, command: &Command) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let input = read_body(stream)?;
    let (status, body) = match command.output(&input) {
        Ok(output) if output.status == ExitStatus::Code(0) => ("200 OK", output.stdout),
        Ok(output) => ("422 Unprocessable Content", output.stderr),
        Err(error) => ("500 Internal Server Error", error.to_string().into()),
    };
    write!(
        stream,
        "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    )?;
    stream.write_all(&body)
}

fn serve(listener: &TcpListener, command: &Command) {
    for stream in listener.incoming().flatten() {
        // One client's failure is no concern of the next.
        _ = answer(&stream, command);
    }
}

fn main() -> io::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [address, image, words @ ..] = &arguments[..] else {
        return Err(io::Error::other("usage: serve ADDRESS IMAGE [COMMAND]..."));
    };
    let mut command = Command::new(Root::Image(image.clone()));
    command.args(words).timeout(TIMEOUT);
    let listener = TcpListener::bind(address)?;
    println!("listening on {}", listener.local_addr()?);
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| serve(&listener, &command));
        }
    });
    Ok(())
}
