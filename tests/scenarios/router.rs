//! The user-mode network as a sandbox's command meets it: its resolver, IPv6, and its end.

use std::fs;
use std::io::{ErrorKind, Read};
use std::net::TcpListener;
use std::path::Path;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use vmm_testkit::namespace::isolated;
use vmm_testkit::net::serve_http;
use vmm_testkit::usage::Usage;
use vmm_testkit::{
    Engine, Finished, PATIENCE, Process, assets, on_both_engines, output, run_in, shell, until,
};

use crate::run::{Sandbox, busybox_root};
use crate::usernet::{PRIVATE, serve_names};
use crate::vmm;

on_both_engines!(a_command_has_the_hosts_network_and_loses_no_byte);

fn a_command_has_the_hosts_network_and_loses_no_byte(engine: Engine) {
    let kernel = assets::any_kernel();
    busybox_root();
    engine.host_isolated(|| {
        let sandbox = Sandbox::new(engine, &kernel);
        let bind = "touch resolv.conf; mount --bind resolv.conf /etc/resolv.conf";
        run_in(&sandbox.directory, bind);
        check_resolver(&sandbox);
        check_ipv6(&sandbox);
        check_last_bytes(&sandbox);
        check_resets(&sandbox);
    });
}

fn start(sandbox: &Sandbox, script: &str) -> Process {
    let run = r#"exec "$vmm" run --rootfs "$root" --net user --allow 127.0.0.1 --allow ::1 \
        -- sh -ec "$1""#;
    Process::start(sandbox.on_host(run).arg(script))
}

fn run(sandbox: &Sandbox, script: &str) -> Finished {
    let finished = start(sandbox, script).finish();
    finished.expect_status(0);
    finished
}

/// The first run boots the template, and the second must not have the resolver of that time.
fn check_resolver(sandbox: &Sandbox) {
    let file = Path::new("/etc/resolv.conf");
    fs::write(file, "nameserver 127.0.0.9\nsearch home.test\n").unwrap();
    let first = run(sandbox, "cat /etc/resolv.conf").stdout;
    assert_eq!(first, "nameserver 10.0.2.3\nsearch home.test\n");

    // Only the second server is there.
    serve_names();
    let settings = "search office.test lab.office.test\noptions ndots:2 timeout:20\n";
    let servers = "nameserver ::1\nnameserver 127.0.0.1\n";
    fs::write(file, format!("{servers}{settings}")).unwrap();
    let second = run(sandbox, "cat /etc/resolv.conf").stdout;
    let aliases = "nameserver 10.0.2.3\nnameserver 10.0.2.4\n";
    assert_eq!(second, format!("{aliases}{settings}"));
    let lookup = run(sandbox, "nslookup -type=a server.test. 10.0.2.4").stdout;
    assert!(lookup.contains(&format!("Address: {PRIVATE}")), "{lookup}");

    let lease = r#"printf '#!/bin/sh\n[ $1 != bound ] || echo "$dns; $search"' >/hook
        chmod +x /hook; udhcpc -fnq -O search -s /hook 2>/dev/null"#;
    let lease = run(sandbox, lease).stdout;
    assert_eq!(lease, "10.0.2.3 10.0.2.4; office.test lab.office.test\n");
}

fn check_ipv6(sandbox: &Sandbox) {
    let web = serve_http("::1", b"page".into());
    let script = format!("wget -qO- http://[fd76:6d6d::2]:{web}/; ip -6 route get 2001:db8::1");
    let answer = run(sandbox, &script).stdout;
    // Only a kernel that can route by source names one.
    let answer = answer.replace(" from ::", "");
    let expected = "page2001:db8::1 via fd76:6d6d::2 dev eth0";
    assert!(answer.starts_with(expected), "{answer}");
}

/// Serves one client slowly. Gives the port, and later how much has come and how that ended.
fn slow_receiver() -> (u16, JoinHandle<(usize, Option<ErrorKind>)>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let receiver = thread::spawn(move || {
        let (mut peer, _) = listener.accept().unwrap();
        peer.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut buffer = vec![0; 1 << 16];
        let mut total = 0;
        loop {
            match peer.read(&mut buffer) {
                Ok(0) => return (total, None),
                Ok(count) => total += count,
                Err(error) => return (total, Some(error.kind())),
            }
            thread::sleep(Duration::from_millis(10));
        }
    });
    (port, receiver)
}

fn check_last_bytes(sandbox: &Sandbox) {
    let (port, receiver) = slow_receiver();
    let upload = format!("nc 10.0.2.2 {port} -e dd if=/dev/zero bs=1M count=10 status=none");
    run(sandbox, &upload);
    assert_eq!(receiver.join().unwrap(), (10 << 20, None));
}

/// The monitor is killed, and cannot tell the peer itself.
fn check_resets(sandbox: &Sandbox) {
    let (port, receiver) = slow_receiver();
    let script = format!("nc 10.0.2.2 {port} -e sh -c 'echo connected >&2; sleep 1000' 2>&1");
    let mut monitor = start(sandbox, &script);
    monitor.expect("connected");
    drop(monitor);
    let reset = Some(ErrorKind::ConnectionReset);
    assert_eq!(receiver.join().unwrap(), (0, reset));
}

#[test]
fn what_a_guest_has_sent_outlasts_its_power() {
    const SIZE: usize = 200_000;
    let kernel = assets::any_kernel();
    isolated(|| {
        // With these, most of the data stays in the monitor.
        let small_buffers = "echo 4096 16384 16384 | tee /proc/sys/net/ipv4/tcp_?mem";
        output(&mut shell(small_buffers));
        let listener = TcpListener::bind("127.0.0.1:7000").unwrap();
        let flags = ["--net", "user", "--allow", "127.0.0.1"];
        let mut guest = Process::start(vmm(Engine::Soft, &kernel).args(flags));
        guest.ask(&format!(
            "nc 10.0.2.2 7000 -e head -c {SIZE} /dev/zero
            while netstat -tn | grep -q FIN_WAIT1; do sleep 0.1; done"
        ));
        let threads = Usage::of(guest.id()).threads;
        guest.send("poweroff\n");
        until("the machine has ended", || {
            let tasks = fs::read_dir(format!("/proc/{}/task", guest.id()));
            (tasks.unwrap().count() as u64) < threads
        });
        let mut received = Vec::new();
        let (mut peer, _) = listener.accept().unwrap();
        peer.read_to_end(&mut received).unwrap();
        assert_eq!(received.len(), SIZE);
        guest.finish().expect_status(0);
    });
}
