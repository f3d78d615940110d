//! Seccomp and the jailer. Every other scenario runs confined too.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use vmm_testkit::{Engine, Process, assets, on_both_engines, tempdir};

use crate::run::Sandbox;
use crate::{program, vmm};

on_both_engines!(every_thread_has_a_filter_unless_that_is_switched_off);

fn every_thread_has_a_filter_unless_that_is_switched_off(engine: Engine) {
    let kernel = assets::any_kernel();
    let filters = |status: &Path| {
        let status = fs::read_to_string(status).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix("Seccomp_filters:")?
                    .trim()
                    .parse::<u32>()
                    .ok()
            })
            .unwrap()
    };
    engine.host(|| {
        let (directory, inherited) = (
            tempdir().unwrap(),
            filters("/proc/thread-self/status".as_ref()),
        );
        for flags in ["", " --no-seccomp"] {
            let flags = format!("--cpus 2 --net user --vsock vsock --share .:/share{flags}");
            let mut guest = Process::start(
                vmm(engine, &kernel)
                    .args(flags.split(' '))
                    .current_dir(&directory),
            );
            assert_eq!(guest.ask("ls /share"), "vsock");
            let threads = fs::read_dir(format!("/proc/{}/task", guest.id()))
                .unwrap()
                .map(|entry| entry.unwrap().path());
            // KVM adds workers of its own, which never run our code.
            let name = |thread: &Path| fs::read_to_string(thread.join("comm")).unwrap();
            let ours: Vec<_> = threads
                .filter(|thread| !name(thread).starts_with("kvm"))
                .collect();
            assert!(ours.len() >= 8, "{ours:?}");
            for thread in ours {
                assert_eq!(
                    filters(&thread.join("status")) > inherited,
                    !flags.ends_with("seccomp"),
                    "{}",
                    name(&thread)
                );
            }
            guest.finish().expect_status(0);
            assert!(!directory.path().join("vsock").exists());
        }
    });
}

#[test]
fn a_call_that_the_users_filter_forbids_ends_the_monitor() {
    let directory = tempdir().unwrap();
    let boot = |filters: &[u8]| {
        fs::write(directory.path().join("filters"), filters).unwrap();
        let mut command = vmm(Engine::Soft, &assets::any_kernel());
        Process::run(
            command
                .args(["--seccomp-filter", "filters"])
                .current_dir(&directory),
            "echo alive",
        )
    };
    // Load the call's number, trap if it is `call`, and allow it otherwise.
    let forbid = |call: u64| {
        vec![
            0x20,
            call << 32 | 0x0100_0015,
            0x0003_0000 << 32 | 6,
            0x7fff_0000 << 32 | 6,
        ]
    };
    let file = |vcpu: Vec<u64>| {
        bitcode::serialize(&HashMap::from([
            ("vcpu", vcpu),
            ("api", vec![]),
            ("vmm", vec![]),
        ]))
        .unwrap()
    };
    boot(&file(forbid(libc::SYS_execve as u64)))
        .expect_status(0)
        .expect_stdout("alive");
    boot(&file(forbid(libc::SYS_futex as u64)))
        .expect_status(148)
        .expect_stderr("system call 202");
    boot(b"{}")
        .expect_status(1)
        .expect_stderr("seccompiler-bin");
}

/// Only a guest lets a test be root and own the cgroups.
#[test]
fn the_jailer_sets_up_its_root_namespaces_cgroups_and_limits() {
    let sandbox = Sandbox::new(Engine::Soft, &assets::cloud_kernel());
    fs::create_dir(sandbox.directory.path().join("tools")).unwrap();
    fs::copy(
        program().get_program(),
        sandbox.directory.path().join("tools/firecracker"),
    )
    .unwrap();
    fs::copy(
        assets::guest("multiboot", &["END=halt"]),
        sandbox.directory.path().join("tools/kernel"),
    )
    .unwrap();
    let script = r#"
        mkdir /jails /v1 /v2 /outside
        mount -t cgroup -o cpuset none /v1
        mount -t cgroup2 none /v2
        ln -s /tools/firecracker /jailer
        touch /net; unshare --net=/net true
        jail() { /jailer --exec-file /tools/firecracker --uid 123 --gid 456 --chroot-base-dir /jails "$@"; }
        show() {
            root=/jails/firecracker/$1/root
            until [ -S $root/api ]; do sleep 0.1; done
            pid=$(cat $root/firecracker.pid)
            grep -E '^(Uid|Gid|CapEff|NSpid)' /proc/$pid/status | sed "s/\b$pid\b/PID/" | xargs
            grep -E 'file size|open files' /proc/$pid/limits | grep -v core | xargs
            sort /proc/$pid/cgroup | xargs
            echo $(ls /proc/$pid/root/bin 2>/dev/null) mounts $(wc -l </proc/$pid/mounts) variables $(wc -c </proc/$pid/environ)
            [ "$(stat -Lc %i /proc/$pid/ns/net)" = "$(stat -c %i /net)" ] && echo joined
            curl -s --unix-socket $root/api http://localhost/ | cut -d, -f1
        }

        jail --id one --cgroup-version 2 --parent-cgroup a/b --cgroup pids.max=50 --netns /net --new-pid-ns --daemonize \
            --resource-limit fsize=1000000 --resource-limit no-file=100 -- --api-sock /api
        show one
        cat /v2/a/b/one/pids.max

        mkdir -p /jails/firecracker/two/root
        ln -s /outside/file /jails/firecracker/two/root/firecracker
        jail --id two --cgroup cpuset.cpus=0 -- --api-sock /api 2>/dev/null &
        show two
        cp /tools/kernel $root
        put() { curl -sf --unix-socket $root/api -X PUT http://localhost/$1 -d "$2"; }
        put boot-source '{"kernel_image_path": "/kernel"}'
        put serial '{"serial_out_path": "/console"}'
        put actions '{"action_type": "InstanceStart"}'
        until [ -s $root/console ]; do sleep 0.1; done

        mkdir -p /jails/firecracker/three/root
        ln -s /outside /jails/firecracker/three/root/dev
        jail --id three 2>&1 | cut -d: -f3
        echo outside: $(ls /outside)"#;
    let finished = sandbox.with_hosts_programs("--share tools:/tools --timeout 280s", script);
    let expected = "\
        Uid: 123 123 123 123 Gid: 456 456 456 456 NSpid: PID 1 CapEff: 0000000000000000
        Max file size 1000000 1000000 bytes Max open files 100 100 files
        0::/a/b/one 1:cpuset:/
        mounts 1 variables 0
        joined
        {\"id\":\"one\"
        50
        Uid: 123 123 123 123 Gid: 456 456 456 456 NSpid: PID CapEff: 0000000000000000
        Max file size unlimited unlimited bytes Max open files 2048 2048 files
        0::/ 1:cpuset:/firecracker/two
        mounts 1 variables 0
        {\"id\":\"two\"
        cannot make /dev/urandom there
        outside:";
    let lines = |text: &str| {
        text.lines()
            .map(|line| line.trim().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(lines(&finished.expect_status(0).stdout), lines(expected));
}
