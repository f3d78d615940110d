//! The user-mode network, against servers in the test's own namespace.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream, UdpSocket};
use std::time::Duration;

use vmm_testkit::namespace::isolated;
use vmm_testkit::net::{random_bytes, serve_digests, serve_http, sha256};
use vmm_testkit::{Engine, Process, assets, on_both_engines, output, shell, tempdir};

use crate::linux::check_log_and_power_off;
use crate::vmm;

on_both_engines!(the_guest_reaches_what_is_allowed_and_nothing_else);

const PRIVATE: &str = "192.168.5.1";
/// An address of the host's own that is in no private range.
const OWN: &str = "203.0.113.7";
const PATIENCE: Option<Duration> = Some(Duration::from_secs(300));

fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream
        .set_read_timeout(PATIENCE)
        .and(stream.set_write_timeout(PATIENCE))
        .map(|()| stream)
        .unwrap()
}

/// Answers every question for an IPv4 address with [`PRIVATE`], and all others with nothing.
fn serve_names() {
    let socket = UdpSocket::bind("127.0.0.1:53").unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((size, client)) = socket.recv_from(&mut buffer) {
            let mut answer = buffer[..size].to_vec();
            answer[2..4].copy_from_slice(&[0x81, 0x80]);
            if answer.ends_with(&[0, 1, 0, 1]) {
                answer[7] = 1;
                answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 192, 168, 5, 1]);
            }
            socket.send_to(&answer, client).unwrap();
        }
    });
}

fn the_guest_reaches_what_is_allowed_and_nothing_else(engine: Engine) {
    let (kernel, debian) = (assets::cloud_kernel(), assets::debian_disk());
    engine.host(|| {
        isolated(|| {
            let (directory, file) = (tempdir().unwrap(), random_bytes(3 << 20));
            let prepare = format!(
                "ip addr add {PRIVATE} dev lo; ip addr add {OWN} dev lo
                echo nameserver 127.0.0.1 >resolv.conf; mount --bind resolv.conf /etc/resolv.conf"
            );
            output(shell(&prepare).current_dir(&directory));
            serve_names();
            let (web, digests) = (serve_http("0.0.0.0", file.clone()), serve_digests("127.0.0.1"));
            let options = format!(
                "--net user --allow {PRIVATE} --allow 127.0.0.1:{digests} --publish 8000:80 --publish 8001:81 \
                --publish 8002:82/udp --cmdline init=/none --disk {},ro",
                debian.display()
            );
            let mut guest = Process::start(vmm(engine, &kernel).args(options.split_whitespace()));
            guest.ask("");

            assert_eq!(guest.ask(&format!("wget -qO file http://{PRIVATE}:{web}/; sha256sum <file")), sha256(&file));
            assert_eq!(guest.ask(&format!("nc 10.0.2.2 {digests} <file")), sha256(&file), "an upload, half closed");
            assert!(guest.ask("nslookup -type=a server.test").contains(&format!("Address: {PRIVATE}")));
            assert!(guest.ask("ping -c 1 10.0.2.2").contains("1 packets received"));
            assert!(guest.ask("udhcpc -fnq -s /bin/true 2>&1").contains("lease of 10.0.2.15 obtained"));
            for (address, port) in [("10.0.2.2", web), ("10.0.2.3", web), (OWN, web), (PRIVATE, 1)] {
                let answer = guest.ask(&format!("wget -qO- http://{address}:{port}/ 2>&1 | head -c 100"));
                assert!(answer.contains("Connection refused"), "{address}:{port}: {answer}");
            }

            guest.send("nc -ll -p 80 -e sha256sum &\nuntil netstat -ltn 2>/dev/null | grep -q :80; do sleep 1; done\n");
            guest.ask("");
            let clients = [(); 8].map(|()| (connect(8000), random_bytes(300_000)));
            for (mut client, bytes) in clients {
                let mut answer = String::new();
                client.write_all(&bytes).and_then(|()| client.shutdown(Shutdown::Write)).unwrap();
                client.read_to_string(&mut answer).unwrap();
                assert_eq!(answer.trim(), sha256(&bytes));
            }
            // The reset may come before `connect` has returned.
            let unanswered = TcpStream::connect("127.0.0.1:8001")
                .and_then(|mut stream| stream.set_read_timeout(PATIENCE).and_then(|()| stream.read(&mut [0])));
            assert_eq!(unanswered.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);

            let echo = "import socket; s = socket.socket(type=2); s.bind((\"\", 82)); print(\"bound\", flush=True); \
                data, peer = s.recvfrom(65536); s.sendto(data[::-1], peer)";
            guest.send(format!("chroot /mnt python3 -Sc '{echo}'\n"));
            guest.expect("bound");
            let (client, mut answer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), vec![0; 65_536]);
            client.set_read_timeout(PATIENCE).unwrap();
            client.send_to(&file[..9000], "127.0.0.1:8002").unwrap();
            let size = client.recv(&mut answer).unwrap();
            assert!(answer[..size].iter().eq(file[..9000].iter().rev()));
            check_log_and_power_off(guest);
        });
    });
}
