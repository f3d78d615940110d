//! No file descriptors left.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use vmm::sandbox::{self, Root};
use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::{Monitor, snapshot_files};
use vmm_testkit::namespace::isolated;
use vmm_testkit::usage::{Usage, await_rest, limit_descriptors};
use vmm_testkit::{Engine, Process, assets, launched_by, output, run_in, shell, tempdir, until};

use super::{AWAIT_PORT_80, GDB_ANSWER, GDB_QUESTION, boot, client, hear, idle_monitor, shell_vm};
use crate::run::{Sandbox, busybox_root};
use crate::{program, vmm};

const SHORTAGE: &str = "Too many open files";

/// `command`, under a limit as `prlimit` writes it.
fn limited(limit: impl std::fmt::Display, command: &Command) -> Command {
    launched_by(&format!("prlimit --nofile={limit}"), command)
}

/// The least limit at which `works` holds. It is tried with rising limits, from the least at which
/// a dynamic loader can start the program.
fn least_limit(mut works: impl FnMut(u32) -> bool) -> u32 {
    let loads = |limit| {
        let mut command = limited(limit, program().arg("--version"));
        Process::run(&mut command, "").code == Some(0)
    };
    for limit in (4..100).skip_while(|&limit| !loads(limit)) {
        if works(limit) {
            return limit;
        }
    }
    panic!("no limit is enough");
}

/// Runs `connect` while the process can open nothing, and checks that it does not spin meanwhile.
fn while_starved<T>(process: &Process, connect: impl FnOnce() -> T) -> T {
    limit_descriptors(process.id(), Some(0));
    let clients = connect();
    await_rest(process.id());
    limit_descriptors(process.id(), None);
    clients
}

#[test]
fn clients_of_the_api_and_of_vsock_wait_for_a_descriptor() {
    const REQUEST: &str = "GET / HTTP/1.1\r\n\r\n";
    let directory = tempdir().unwrap();
    let mut monitor = idle_monitor(directory.path());
    let socket = monitor.socket();
    monitor.api.get("/");
    let early = while_starved(&monitor.process, || client(&socket, REQUEST));
    assert_eq!(hear::<12>(&early), "HTTP/1.1 200");

    boot(
        &mut monitor,
        &[("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"}))],
    );
    let late = while_starved(&monitor.process, || client(&socket, REQUEST));
    assert_eq!(hear::<12>(&late), "HTTP/1.1 200");
    let refused = while_starved(&monitor.process, || {
        client(&directory.path().join("vsock"), "CONNECT 52\n")
    });
    assert_eq!(
        hear::<1>(&refused),
        "",
        "nothing listens at that port, so the guest refuses"
    );
}

#[test]
fn a_debugger_waits_for_a_descriptor_and_the_guest_waits_for_it() {
    let directory = tempdir().unwrap();
    let mut command = vmm(Engine::Soft, &assets::guest("multiboot", &["END=halt"]));
    let guest = Process::start(command.args(["--gdb", "./gdb"]).current_dir(&directory));
    // The machine is built once its main thread has confined itself, which is the last step.
    let filters = |thread: &str| output(shell("grep Seccomp_filters /proc/$1/status").arg(thread));
    until("the machine is built", || {
        filters(&guest.id().to_string()) != filters("self")
    });

    let debugger = while_starved(&guest, || {
        client(&directory.path().join("gdb"), GDB_QUESTION)
    });
    assert_eq!(hear::<5>(&debugger), GDB_ANSWER);
    let finished = guest.kill();
    assert!(
        finished.stdout.is_empty() && finished.stderr.lines().count() <= 1,
        "{finished}"
    );
}

#[test]
fn the_network_and_a_share_refuse_the_guest_and_recover() {
    assets::any_kernel();
    isolated(|| {
        let directory = tempdir().unwrap();
        fs::write(directory.path().join("file"), "contents").unwrap();
        let web = vmm_testkit::net::serve_http("127.0.0.1", b"page".into());
        let flags =
            format!("--share .:/share --net user --allow 127.0.0.1:{web} --publish 8000:80");
        let mut guest = Process::start(&mut shell_vm(directory.path(), &flags));
        guest.send("nc -l -p 80 </dev/zero >/tmp/heard &\n");
        guest.ask(AWAIT_PORT_80);
        let script = format!("cat /share/file 2>&1; echo; wget -qO- http://10.0.2.2:{web}/ 2>&1");

        limit_descriptors(guest.id(), Some(0));
        let refusals = guest.ask(&script);
        assert!(refusals.contains(SHORTAGE), "{refusals}");
        assert!(refusals.contains("Connection refused"), "{refusals}");
        let mut visitor = while_starved(&guest, || TcpStream::connect("127.0.0.1:8000").unwrap());
        visitor.write_all(b"hello").unwrap();
        assert_eq!(
            guest.ask("until [ -s /tmp/heard ]; do sleep 0.1; done; cat /tmp/heard"),
            "hello"
        );
        assert_eq!(guest.ask(&script), "contents\npage");
    });
}

#[test]
fn a_guest_that_holds_many_files_is_not_stopped_by_the_soft_limit() {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("file"), "").unwrap();
    let mut command = limited("64:512", &shell_vm(directory.path(), "--share .:/share"));
    let script =
        r#"for n in $(seq 20 220); do eval "exec $n</share/file"; done; ls /proc/$$/fd/220"#;
    Process::run(&mut command, script)
        .expect_status(0)
        .expect_stdout("/fd/220");
}

#[test]
fn a_start_fails_in_words_whichever_descriptor_is_the_last() {
    let guest = assets::guest("multiboot", &[]);
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("disk"), [0; 4096]).unwrap();
    let mut command = vmm(Engine::Soft, &guest);
    command
        .args("--cpus 2 --disk disk --net user --vsock vsock --share .:/share".split(' '))
        .current_dir(&directory);
    let starts = |limit| {
        let finished = Process::run(&mut limited(limit, &command), "");
        if finished.code != Some(0) {
            finished.expect_status(1).expect_stderr(SHORTAGE);
            // A thread that cannot be confined ends the process on the spot.
            let was_left = fs::remove_file(directory.path().join("vsock")).is_ok();
            assert!(
                !was_left || finished.stderr.contains("cannot confine"),
                "a socket is left behind; {finished}"
            );
        }
        finished.code == Some(0)
    };
    assert!(least_limit(starts) > 10);
}

#[test]
fn a_run_fails_in_words_whichever_descriptor_is_the_last() {
    let sandbox = Sandbox::soft();
    let run = |limit: u32| {
        let script = r#"exec prlimit --nofile=$1 "$vmm" run --mem 128M --rootfs "$root" echo done"#;
        let finished = Process::run(sandbox.on_host(script).arg(limit.to_string()), "");
        match finished.code {
            Some(0) => finished.expect_stdout("done"),
            _ => finished.expect_status(125).expect_stderr(SHORTAGE),
        };
        finished.code == Some(0)
    };
    assert!(run(100));
    assert!(least_limit(run) > 10);
}

/// Repeats a request about the snapshot `a` with more and more descriptors to spare, until it
/// works. Each refusal must say why, and leave the files as they were.
fn request_until_it_works(monitor: &mut Monitor, directory: &Path, path: &str, fields: Value) {
    let files = || run_in(directory, "ls; cat a.* | sha256sum");
    let before = files();
    let body = snapshot_files("a", fields);
    for spare in 0..100 {
        limit_descriptors(monitor.process.id(), Some(spare));
        let (status, fault) = monitor.api.request("PUT", path, &body);
        if status == 204 {
            assert!(spare > 1, "{path} never ran out");
            return;
        }
        assert!(fault.to_string().contains(SHORTAGE), "{spare}: {fault}");
        assert_eq!(files(), before, "{spare}: {fault}");
    }
    panic!("{path} never works");
}

#[test]
fn a_save_or_a_load_that_runs_out_loses_nothing_and_can_be_tried_again() {
    let directory = tempdir().unwrap();
    let directory = directory.path();
    let mut monitor = idle_monitor(directory);
    boot(&mut monitor, &[]);
    monitor.save("a", "Full");
    monitor.resume();
    monitor.process.ask("word=newer");
    monitor.pause();
    request_until_it_works(&mut monitor, directory, "/snapshot/create", json!({}));

    let mut monitor = idle_monitor(directory);
    monitor.api.get("/");
    let fields = json!({"resume_vm": true});
    request_until_it_works(&mut monitor, directory, "/snapshot/load", fields);
    assert_eq!(monitor.process.ask("echo $word"), "newer");
}

/// It has a process of its own, in which nothing else opens or starts anything.
#[test]
fn the_librarys_machines_leave_no_thread_or_descriptor_behind() {
    let kernel = assets::any_kernel();
    let root = busybox_root();
    isolated(|| {
        let before = Usage::of(std::process::id());
        let mut command = sandbox::Command::new(Root::Path(root));
        command
            .kernel(kernel)
            .accel(vmm::config::Accel::Soft)
            .args(["cat"]);
        for _ in 0..10 {
            assert_eq!(command.output(b"through").unwrap().stdout, b"through");
            drop(command.spawn().unwrap());
        }
        before.await_return(std::process::id());
    });
}
