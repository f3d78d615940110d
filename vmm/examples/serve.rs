//! An HTTP server that answers each request from a fresh machine, with the body as the command's input.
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

fn answer(mut stream: &TcpStream, command: &Command) -> io::Result<()> {
    stream
        .set_read_timeout(Some(TIMEOUT))
        .and(stream.set_write_timeout(Some(TIMEOUT)))?;
    let mut request = BufReader::new(stream.take(MAX_REQUEST));
    let head: Vec<_> = (&mut request)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_lowercase()
            .strip_prefix("content-length:")?
            .trim()
            .parse()
            .ok()
    });
    let mut body = Vec::new();
    request.take(length.unwrap_or(0)).read_to_end(&mut body)?;

    let (status, body) = match command.output(&body) {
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
            scope.spawn(|| {
                listener
                    .incoming()
                    .flatten()
                    .for_each(|stream| _ = answer(&stream, &command))
            });
        }
    });
    Ok(())
}
