//! A TAP device or a client that goes away without a word.

use std::net::TcpStream;

use vmm_testkit::api::{Client, json};
use vmm_testkit::monitor::snapshot_files;
use vmm_testkit::namespace::isolated;
use vmm_testkit::net::{self, GUEST_SETUP, HOST, TAP};
use vmm_testkit::usage::{Usage, await_rest};
use vmm_testkit::{PATIENCE, Process, assets, output, shell, tempdir, until};

use super::{AWAIT_PORT_80, GDB_ANSWER, GDB_QUESTION, boot, client, hear, idle_monitor, shell_vm};

#[test]
fn a_tap_device_that_goes_down_or_away_is_a_pulled_cable() {
    assets::any_kernel();
    assets::any_kernels_initrd();
    isolated(|| {
        let directory = tempdir().unwrap();
        net::make_tap();
        let mut monitor = idle_monitor(directory.path());
        let interface = json!({"iface_id": "n", "host_dev_name": TAP});
        boot(&mut monitor, &[("/network-interfaces/n", interface)]);
        let reaches = format!("until ping -c 1 -W 1 {HOST} >/dev/null; do :; done");
        // More frames than the queue holds, so that they would pile up unless they are dropped.
        let floods =
            "ping -q -c 300 -i 0.001 -W 1 192.168.77.255 2>&1 | grep -o '300 packets transmitted'";
        monitor.process.ask(&format!("{GUEST_SETUP}; {reaches}"));

        output(&mut shell(&format!("ip link set {TAP} down")));
        assert_eq!(monitor.process.ask(floods), "300 packets transmitted");
        output(&mut shell(&format!("ip link set {TAP} up")));
        monitor.process.ask(&reaches);

        output(&mut shell(&format!("ip link delete {TAP}")));
        assert_eq!(monitor.process.ask(floods), "300 packets transmitted");
        await_rest(monitor.process.id());
        monitor.save("a", "Full");
        monitor.resume();
        monitor.process.send("reboot -f\n");
        monitor.process.finish().expect_status(0);
    });
}

#[test]
fn clients_of_the_api_and_of_vsock_leave_nothing_behind() {
    let directory = tempdir().unwrap();
    let mut monitor = idle_monitor(directory.path());
    boot(
        &mut monitor,
        &[("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"}))],
    );
    let before = Usage::of(monitor.process.id());
    let vsock = directory.path().join("vsock");
    for _ in 0..10 {
        let requests = [
            "",
            "GET / HT",
            "PUT /mmds HTTP/1.1\r\nContent-Length: 9\r\n\r\n{",
            "GET / HTTP/1.1\r\n\r\n",
        ];
        for words in requests {
            drop(client(&monitor.socket(), words));
        }
        for words in ["", "CONN", "CONNECT 52\n", "CONNECT 52\nearly"] {
            drop(client(&vsock, words));
        }
    }
    // Clients are taken in order, so once these are served, all the others have been accepted.
    assert_eq!(hear::<1>(&client(&vsock, "CONNECT 52\n")), "");
    Client::connect(&monitor.socket()).get("/");
    before.await_return(monitor.process.id());

    // A request that has arrived is carried out, though nobody waits for its answer.
    monitor.process.ask("word=saved");
    monitor.pause();
    Client::connect(&monitor.socket()).send(
        "PUT",
        "/snapshot/create",
        &snapshot_files("a", json!({})),
    );
    until("the snapshot is there", || {
        directory.path().join("a.memory").exists()
    });
    monitor.resume();
    before.await_return(monitor.process.id());
    let mut clone = idle_monitor(directory.path());
    let body = json!({"resume_vm": true, "vsock_override": {"uds_path": "other"}});
    clone.load_with("a", body);
    assert_eq!(clone.process.ask("echo $word"), "saved");
}

#[test]
fn the_guest_goes_on_without_its_debugger_and_its_visitor() {
    assets::any_kernel();
    isolated(|| {
        let directory = tempdir().unwrap();
        let mut guest = Process::start(&mut shell_vm(
            directory.path(),
            "--gdb ./gdb --net user --publish 8000:80",
        ));
        let stop_and_vanish = || {
            let debugger = client(&directory.path().join("gdb"), GDB_QUESTION);
            assert_eq!(hear::<5>(&debugger), GDB_ANSWER);
        };
        stop_and_vanish();
        guest.send("nc -l -p 80 </dev/zero >/dev/null 2>&1 &\n");
        guest.ask(AWAIT_PORT_80);
        let before = Usage::of(guest.id());

        let visitor = TcpStream::connect("127.0.0.1:8000").unwrap();
        visitor.set_read_timeout(Some(PATIENCE)).unwrap();
        visitor.peek(&mut [0]).unwrap();
        drop(visitor);
        stop_and_vanish();
        assert_eq!(
            guest.ask("wait; echo the sender has ended"),
            "the sender has ended"
        );
        before.await_return(guest.id());
    });
}
