//! The host's side of a guest's network tests. Call these only where the test is
//! [`isolated`](crate::namespace).

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::{Process, output, shell};

/// The name of the TAP device.
pub const TAP: &str = "tap0";
/// The host's address on it.
pub const HOST: &str = "192.168.77.1";
/// A script that gives the guest its address on that link.
pub const GUEST_SETUP: &str = "ip addr add 192.168.77.2/24 dev eth0; ip link set eth0 up";

/// Makes the TAP device.
pub fn make_tap() {
    output(&mut shell(&format!(
        "ip tuntap add {TAP} mode tap; ip addr add {HOST}/24 dev {TAP}; ip link set {TAP} up"
    )));
}

/// Bytes that no two calls have in common.
pub fn random_bytes(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    let mut source = File::open("/dev/urandom").unwrap();
    source.read_exact(&mut bytes).unwrap();
    bytes
}

/// What `sha256sum` prints of these bytes on its standard input.
pub fn sha256(bytes: &[u8]) -> String {
    let finished = Process::run(&mut shell("sha256sum"), bytes);
    finished.stdout.trim().into()
}

/// Gives each connection to a port of `address` to `answer`, in turn. Returns the port.
fn serve(address: &str, answer: impl Fn(TcpStream) -> io::Result<()> + Send + 'static) -> u16 {
    let listener = TcpListener::bind((address, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A client may go away, and the next is still served.
            _ = answer(client);
        }
    });
    port
}

/// Answers every HTTP request to a port of `address` with `body`. Returns the port.
pub fn serve_http(address: &str, body: Vec<u8>) -> u16 {
    serve(address, move |mut client| {
        for line in BufReader::new(&client).lines() {
            if line?.is_empty() {
                break;
            }
        }
        let size = body.len();
        write!(client, "HTTP/1.0 200 OK\r\nContent-Length: {size}\r\n\r\n")?;
        client.write_all(&body)
    })
}

/// Reads each connection to a port of `address` to its end, and only then answers with its
/// [`sha256`]. Returns the port.
pub fn serve_digests(address: &str) -> u16 {
    serve(address, answer_with_digest)
}

/// Reads a stream to its end, and answers with its [`sha256`].
pub fn answer_with_digest(mut stream: impl Read + Write) -> io::Result<()> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes)?;
    writeln!(stream, "{}", sha256(&bytes))
}
