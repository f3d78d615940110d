//! The user-mode network, against servers in the test's own namespace.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream, UdpSocket};

use vmm_testkit::net::{random_bytes, serve_digests, serve_http, sha256};
use vmm_testkit::{Engine, PATIENCE, Process, assets, on_both_engines, run_in, tempdir};

use crate::linux::check_log_and_power_off;
use crate::vmm;

on_both_engines!(the_guest_reaches_what_is_allowed_and_nothing_else);

pub const PRIVATE: &str = "192.168.5.1";
/// An address of the host's own that is in no private range.
const OWN: &str = "203.0.113.7";

fn connect(port: u16) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// Answers a question for an IPv4 address with [`PRIVATE`], and any other with nothing. The layout
/// is that of RFC 1035, 4.1.
fn answer(question: &[u8]) -> Vec<u8> {
    const FLAGS: usize = 2;
    const ANSWER_COUNT: usize = 6;
    const RECURSIVE_RESPONSE: u16 = 0x8180;
    const TYPE_A_CLASS_IN: [u8; 4] = [0, 1, 0, 1];
    const THE_QUESTIONS_NAME: [u8; 2] = [0xc0, 12];
    const SECONDS_TO_LIVE: u32 = 60;
    let mut answer = question.to_vec();
    answer[FLAGS..][..2].copy_from_slice(&RECURSIVE_RESPONSE.to_be_bytes());
    if question.ends_with(&TYPE_A_CLASS_IN) {
        answer[ANSWER_COUNT..][..2].copy_from_slice(&1u16.to_be_bytes());
        answer.extend(THE_QUESTIONS_NAME);
        answer.extend(TYPE_A_CLASS_IN);
        answer.extend(SECONDS_TO_LIVE.to_be_bytes());
        answer.extend(4u16.to_be_bytes());
        answer.extend(PRIVATE.parse::<Ipv4Addr>().unwrap().octets());
    }
    answer
}

pub fn serve_names() {
    let socket = UdpSocket::bind("127.0.0.1:53").unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((size, client)) = socket.recv_from(&mut buffer) {
            socket.send_to(&answer(&buffer[..size]), client).unwrap();
        }
    });
}

fn the_guest_reaches_what_is_allowed_and_nothing_else(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let debian = assets::debian_disk();
    engine.host_isolated(|| {
        let directory = tempdir().unwrap();
        let prepare = format!(
            "ip addr add {PRIVATE} dev lo; ip addr add {OWN} dev lo
            echo nameserver 127.0.0.1 >resolv.conf; mount --bind resolv.conf /etc/resolv.conf"
        );
        run_in(&directory, &prepare);
        serve_names();
        let file = random_bytes(3 << 20);
        let web = serve_http("0.0.0.0", file.clone());
        let digests = serve_digests("127.0.0.1");
        let options = format!(
            "--net user --allow {PRIVATE} --allow 127.0.0.1:{digests} --publish 8000:80 \
             --publish 8001:81 --publish 8002:82/udp --cmdline init=/none --disk {},ro",
            debian.display()
        );
        let mut guest = Process::start(vmm(engine, &kernel).args(options.split_whitespace()));
        guest.ask("");

        let download = format!("wget -qO file http://{PRIVATE}:{web}/; sha256sum <file");
        assert_eq!(guest.ask(&download), sha256(&file));
        let half_closed_upload = format!("nc 10.0.2.2 {digests} <file");
        assert_eq!(guest.ask(&half_closed_upload), sha256(&file));
        check_the_routers_services(&mut guest);
        check_closed_destinations(&mut guest, web);
        check_published_tcp(&mut guest);
        check_published_udp(&mut guest);
        check_log_and_power_off(guest);
    });
}

fn check_the_routers_services(guest: &mut Process) {
    let lookup = guest.ask("nslookup -type=a server.test");
    assert!(lookup.contains(&format!("Address: {PRIVATE}")), "{lookup}");
    let ping = guest.ask("ping -c 1 10.0.2.2");
    assert!(ping.contains("1 packets received"), "{ping}");
    let lease = guest.ask("udhcpc -fnq -s /bin/true 2>&1");
    assert!(lease.contains("lease of 10.0.2.15 obtained"), "{lease}");
}

/// The web server listens at all the host's addresses.
fn check_closed_destinations(guest: &mut Process, web: u16) {
    for (address, port) in [
        ("10.0.2.2", web),
        ("10.0.2.3", web),
        (OWN, web),
        (PRIVATE, 1),
    ] {
        let url = format!("http://{address}:{port}/");
        let answer = guest.ask(&format!("wget -qO- {url} 2>&1 | head -c 100"));
        assert!(answer.contains("Connection refused"), "{url}: {answer}");
    }
}

fn check_published_tcp(guest: &mut Process) {
    guest.send("nc -ll -p 80 -e sha256sum &\n");
    guest.ask("until netstat -ltn 2>/dev/null | grep -q :80; do sleep 1; done");
    let clients: Vec<_> = (0..8).map(|_| connect(8000).unwrap()).collect();
    for mut client in clients {
        let bytes = random_bytes(300_000);
        client.write_all(&bytes).unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        let mut answer = String::new();
        client.read_to_string(&mut answer).unwrap();
        assert_eq!(answer.trim(), sha256(&bytes));
    }

    // Nothing listens behind this port. The reset may come before `connect` has returned.
    let unanswered = connect(8001).and_then(|mut stream| stream.read(&mut [0]));
    assert_eq!(unanswered.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

fn check_published_udp(guest: &mut Process) {
    let reverse = r#"
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("", 82))
print("bound", flush=True)
data, peer = server.recvfrom(65536)
server.sendto(data[::-1], peer)"#;
    guest.send(format!("chroot /mnt python3 -Sc '{reverse}'\n"));
    guest.expect("bound");

    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let datagram = random_bytes(9000);
    client.send_to(&datagram, "127.0.0.1:8002").unwrap();
    let mut answer = vec![0; 65_536];
    let size = client.recv(&mut answer).unwrap();
    assert!(answer[..size].iter().eq(datagram.iter().rev()));
}
