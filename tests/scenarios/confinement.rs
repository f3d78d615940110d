//! Seccomp and the jailer. Every other scenario runs confined too.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use vmm_testkit::api::json;
use vmm_testkit::{
    Engine, Process, assets, launched_by, on_both_engines, on_every_engine, tempdir,
};

use crate::run::Sandbox;
use crate::{program, vmm};

on_both_engines!(every_thread_has_a_filter_unless_that_is_switched_off);
on_every_engine!(a_kvm_that_cannot_start_its_thread_ends_the_monitor);

/// The number of seccomp filters of a thread, by its directory in `/proc`.
fn filter_count(thread: &Path) -> u32 {
    let status = fs::read_to_string(thread.join("status")).unwrap();
    let (_, rest) = status.split_once("Seccomp_filters:").unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn name(thread: &Path) -> String {
    fs::read_to_string(thread.join("comm")).unwrap()
}

/// A monitor's threads, without the workers that KVM adds, which never run our code.
fn own_threads(monitor: &Process) -> Vec<PathBuf> {
    let entries = fs::read_dir(format!("/proc/{}/task", monitor.id())).unwrap();
    let threads = entries.map(|entry| entry.unwrap().path());
    threads.filter(|it| !name(it).starts_with("kvm")).collect()
}

fn every_thread_has_a_filter_unless_that_is_switched_off(engine: Engine) {
    let kernel = assets::any_kernel();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let inherited = filter_count("/proc/thread-self".as_ref());
        for is_confined in [true, false] {
            let mut command = vmm(engine, &kernel);
            command.args("--cpus 2 --net user --vsock vsock --share .:/share".split(' '));
            if !is_confined {
                command.arg("--no-seccomp");
            }
            let mut guest = Process::start(command.current_dir(&directory));
            assert_eq!(guest.ask("ls /share"), "vsock");
            let threads = own_threads(&guest);
            assert!(threads.len() >= 8, "{threads:?}");
            for thread in threads {
                let has_filter = filter_count(&thread) > inherited;
                assert_eq!(has_filter, is_confined, "{}", name(&thread));
            }
            guest.finish().expect_status(0);
            assert!(!directory.path().join("vsock").exists());
        }
    });
}

/// `strace` holds the main thread up just before its filter, and the guest must wait for it.
#[test]
fn the_main_thread_is_confined_before_the_guest_runs() {
    const DELAY: &str = "strace -D -o trace -e trace=seccomp -e inject=seccomp:delay_enter=1s";
    let inherited = filter_count("/proc/thread-self".as_ref());
    let directory = tempdir().unwrap();
    let kernel = assets::guest("ticker", &[]);
    let config = json!({"boot-source": {"kernel_image_path": kernel}, "drives": []});
    fs::write(directory.path().join("config"), config.to_string()).unwrap();
    let configured = |flag| {
        let mut command = program();
        command.args(["--accel", "soft", "--config-file", "config", flag]);
        command
    };
    for command in [
        vmm(Engine::Soft, &kernel),
        configured("--no-api"),
        configured("--api-sock=api"),
    ] {
        let mut monitor = Process::start(launched_by(DELAY, &command).current_dir(&directory));
        monitor.expect("tick");
        let main_thread = PathBuf::from(format!("/proc/{}", monitor.id()));
        assert!(filter_count(&main_thread) > inherited, "{command:?}");
    }
}

/// An instruction of classic BPF, packed as `sock_filter` is.
fn instruction(code: u32, skip_if_false: u8, operand: u32) -> u64 {
    u64::from(operand) << 32 | u64::from(skip_if_false) << 24 | u64::from(code)
}

/// A file as `seccompiler-bin` writes it, in which vCPUs may make every call but one.
fn filters_that_forbid(call: libc::c_long) -> Vec<u8> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    filters_for_vcpus(vec![
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, 1, call.try_into().unwrap()),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_TRAP),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ])
}

fn filters_for_vcpus(vcpu: Vec<u64>) -> Vec<u8> {
    let threads = HashMap::from([("vcpu", vcpu), ("api", vec![]), ("vmm", vec![])]);
    bitcode::serialize(&threads).unwrap()
}

/// A file in which every `KVM_RUN` fails as it does when KVM cannot start its thread.
fn filters_that_refuse_kvm_run() -> Vec<u8> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    const SECOND_ARGUMENT: u32 = 24;
    const KVM_RUN: u32 = 0xae80;
    let refusal = libc::SECCOMP_RET_ERRNO | libc::EAGAIN.unsigned_abs();
    filters_for_vcpus(vec![
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, SECOND_ARGUMENT),
        instruction(BPF_JMP | BPF_JEQ, 1, KVM_RUN),
        instruction(BPF_RET, 0, refusal),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ])
}

fn a_kvm_that_cannot_start_its_thread_ends_the_monitor(engine: Engine) {
    let kernel = assets::guest("multiboot", &[]);
    engine.host(|| {
        let directory = tempdir().unwrap();
        let filters = directory.path().join("filters");
        fs::write(&filters, filters_that_refuse_kvm_run()).unwrap();
        let mut command = vmm(engine, &kernel);
        command
            .args(["--cpus", "2", "--seccomp-filter"])
            .arg(filters);
        let finished = Process::run(&mut command, "");
        match engine {
            Engine::Soft => finished.expect_status(0),
            Engine::Kvm | Engine::HostKvm => finished.expect_status(1).expect_stderr("pids.max"),
        };
    });
}

#[test]
fn a_call_that_the_users_filter_forbids_ends_the_monitor() {
    let directory = tempdir().unwrap();
    let boot = |filters: &[u8]| {
        fs::write(directory.path().join("filters"), filters).unwrap();
        let mut command = vmm(Engine::Soft, &assets::any_kernel());
        command.args(["--seccomp-filter", "filters"]);
        Process::run(command.current_dir(&directory), "echo alive")
    };
    boot(&filters_that_forbid(libc::SYS_execve))
        .expect_status(0)
        .expect_stdout("alive");
    boot(&filters_that_forbid(libc::SYS_futex))
        .expect_status(148)
        .expect_stderr("system call 202");
    boot(b"{}")
        .expect_status(1)
        .expect_stderr("seccompiler-bin");
}

/// Only a guest lets a test be root and own the cgroups. The small kernel has neither cgroups
/// nor namespaces, so the guest is Debian's in every run.
#[test]
fn the_jailer_sets_up_its_root_namespaces_cgroups_and_limits() {
    let sandbox = Sandbox::new(Engine::Soft, &assets::cloud_kernel());
    let tools = sandbox.directory.path().join("tools");
    let inner_guest = assets::guest("multiboot", &["END=halt"]);
    fs::create_dir(&tools).unwrap();
    fs::copy(program().get_program(), tools.join("firecracker")).unwrap();
    fs::copy(inner_guest, tools.join("kernel")).unwrap();
    let script = r#"
        mkdir /jails /v1 /v2 /outside
        mount -t cgroup -o cpuset none /v1
        mount -t cgroup2 none /v2
        ln -s /tools/firecracker /jailer
        touch /net; unshare --net=/net true
        jail() {
            /jailer --exec-file /tools/firecracker --uid 123 --gid 456 --chroot-base-dir /jails "$@"
        }
        show() {
            root=/jails/firecracker/$1/root
            until [ -S $root/api ]; do sleep 0.1; done
            pid=$(cat $root/firecracker.pid)
            grep -E '^(Uid|Gid|CapEff|NSpid)' /proc/$pid/status | sed "s/\b$pid\b/PID/" | xargs
            grep -E 'file size|open files' /proc/$pid/limits | grep -v core | xargs
            sort /proc/$pid/cgroup | xargs
            echo $(ls /proc/$pid/root/bin 2>/dev/null) mounts $(wc -l </proc/$pid/mounts) \
                variables $(wc -c </proc/$pid/environ)
            [ "$(stat -Lc %i /proc/$pid/ns/net)" = "$(stat -c %i /net)" ] && echo joined
            curl -s --unix-socket $root/api http://localhost/ | cut -d, -f1
        }

        jail --id one --cgroup-version 2 --parent-cgroup a/b --cgroup pids.max=50 \
            --netns /net --new-pid-ns --daemonize \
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

        jail --id default --daemonize
        socket=/jails/firecracker/default/root/run/firecracker.socket
        until [ -S $socket ]; do sleep 0.1; done
        curl -s --unix-socket $socket http://localhost/ | cut -d, -f1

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
        {\"id\":\"default\"
        cannot make /dev/urandom there
        outside:";
    let lines = |text: &str| {
        text.lines()
            .map(|line| line.trim().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(lines(&finished.expect_status(0).stdout), lines(expected));
}
