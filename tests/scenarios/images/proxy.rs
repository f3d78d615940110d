//! Pulls through a proxy, in a network namespace that has no other way to the registry.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, Sender};

use vmm_testkit::{namespace, output};

use crate::run::{REGISTRY, Sandbox, busybox_root};

const SOCKS_VERSION: u8 = 5;

fn read_byte(mut client: &TcpStream) -> io::Result<u8> {
    let mut byte = [0];
    client.read_exact(&mut byte)?;
    Ok(byte[0])
}

/// Reads a length, and that many bytes.
fn read_counted(mut client: &TcpStream) -> io::Result<String> {
    let mut bytes = vec![0; read_byte(client)?.into()];
    client.read_exact(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

/// SOCKS 5 (RFC 1928) with a password (RFC 1929), after the first byte. Returns what was asked for.
fn greet_with_socks(mut client: &TcpStream) -> io::Result<String> {
    const WITH_PASSWORD: u8 = 2;
    const CONNECT_TO_NAME: [u8; 4] = [SOCKS_VERSION, 1, 0, 3];
    const CONNECTED: [u8; 10] = [SOCKS_VERSION, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    let _methods = read_counted(client)?;
    client.write_all(&[SOCKS_VERSION, WITH_PASSWORD])?;
    let version = read_byte(client)?;
    let user = read_counted(client)?;
    let password = read_counted(client)?;
    client.write_all(&[version, 0])?;

    let mut request = [0; 4];
    client.read_exact(&mut request)?;
    assert_eq!(request, CONNECT_TO_NAME);
    let host = read_counted(client)?;
    let port = u16::from_be_bytes([read_byte(client)?, read_byte(client)?]);
    client.write_all(&CONNECTED)?;
    Ok(format!("SOCKS {user}:{password}@{host}:{port}"))
}

/// HTTP's `CONNECT`, after the first byte. Returns what was asked for.
fn greet_with_http(mut client: &TcpStream) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(read_byte(client)?.into());
    }
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    Ok(format!("HTTP {}", head.split(' ').nth(1).unwrap()))
}

/// Connects the client to the registry, whatever it asks for.
fn serve(client: &TcpStream, asked: &Sender<String>) -> io::Result<()> {
    let request = match read_byte(client)? {
        SOCKS_VERSION => greet_with_socks(client)?,
        _ => greet_with_http(client)?,
    };
    _ = asked.send(request);
    let registry = TcpStream::connect("127.0.0.1:5000")?;
    let carry = |mut from: &TcpStream, mut to: &TcpStream| {
        _ = io::copy(&mut from, &mut to);
        _ = to.shutdown(Shutdown::Write);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| carry(client, &registry));
        carry(&registry, client);
    });
    Ok(())
}

#[test]
fn a_pull_goes_through_the_proxy_that_the_environment_names() {
    let sandbox = Sandbox::soft();
    busybox_root();
    let script = r#"
        unset ALL_PROXY HTTPS_PROXY HTTP_PROXY NO_PROXY all_proxy https_proxy http_proxy no_proxy
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -keyout key -out cert -subj /CN=test \
            -addext 'subjectAltName=DNS:*.images.test' -addext basicConstraints=CA:false 2>/dev/null
        serve 127.0.0.1:5000 'tls: {certificate: cert, key: key}'
        tar -cf root.tar -C "$root" .
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        push layout:1 127.0.0.1:5000/tools
        export REGISTRY_AUTH_FILE=auth.json SSL_CERT_FILE=cert
        run() {
            host=$1.images.test; shift; login $host >auth.json
            env "$@" "$vmm" run --image $host/tools echo ran 2>&1 |
                grep -o -e '^ran' -e 'cannot reach' -e '[A-Z_]* is no URL'
        }
        socks=socks5://ann:p%40ss@127.0.0.1:1080
        run one HTTPS_PROXY=$socks
        run two ALL_PROXY=$socks NO_PROXY=elsewhere.test
        run three ALL_PROXY=$socks https_proxy=127.0.0.1:1080
        run four HTTPS_PROXY=$socks 'NO_PROXY=elsewhere.test, images.test'
        run five HTTPS_PROXY=gopher://127.0.0.1:1080"#;
    namespace::isolated(|| {
        let listener = TcpListener::bind("127.0.0.1:1080").unwrap();
        let (sender, asked) = mpsc::channel();
        std::thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let sender = sender.clone();
                std::thread::spawn(move || serve(&client, &sender));
            }
        });
        let printed = output(&mut sandbox.on_host(&format!("{REGISTRY}{script}")));
        assert_eq!(
            printed,
            "ran\nran\nran\ncannot reach\nHTTPS_PROXY is no URL\n"
        );
        let mut asked: Vec<_> = asked.try_iter().collect();
        asked.dedup();
        let expected = [
            "SOCKS ann:p@ss@one.images.test:443",
            "SOCKS ann:p@ss@two.images.test:443",
            "HTTP three.images.test:443",
        ];
        assert_eq!(asked, expected);
    });
}
