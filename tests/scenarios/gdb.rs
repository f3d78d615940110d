//! Debugs a kernel with a real gdb.

use std::path::Path;
use std::process::Command;

use vmm_testkit::engine::{has_hardware_kvm, skips_host_kvm};
use vmm_testkit::{Engine, Finished, Process, assets, on_both_engines, on_engines, skip, tempdir};

use crate::vmm;

// This needs no userspace, so any KVM can run it.
on_engines!(stops_early_in_the_boot: soft = Soft, host_kvm = HostKvm);
on_both_engines!(stops_a_running_kernel_and_changes_it);
on_engines!(a_step_ends_after_a_write_to_a_device: soft = Soft, host_kvm = HostKvm);

/// Says whether a step leads to the next instruction. A first step passes ENDBR64, at which PVM
/// does not stop.
const STEP: &str = r#"stepi
    x/2i $pc
    set $next = $_
    stepi
    printf "stepped %d\n", $pc == $next"#;

/// Starts a guest that waits for gdb at the socket `gdb` in `directory`.
fn await_debugger(command: &mut Command, directory: &Path) -> Process {
    Process::start(command.args(["--gdb", "./gdb"]).current_dir(directory))
}

fn debug(symbols: Option<&Path>, directory: &Path, commands: &str) -> Finished {
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch"]);
    let connect = "shell until test -S gdb; do sleep 0.1; done
        set remotetimeout 100
        target remote ./gdb";
    for command in connect.lines().chain(commands.lines()) {
        gdb.args(["-ex", command.trim()]);
    }
    Process::run(gdb.args(symbols).current_dir(directory), "")
}

fn stops_early_in_the_boot(engine: Engine) {
    if assets::skips_small_kernel() {
        return;
    }
    let kernel = assets::small_kernel().join("vmlinux");
    engine.host(|| {
        let directory = tempdir().unwrap();
        let guest = await_debugger(&mut vmm(engine, &kernel), directory.path());
        let commands = format!(
            r#"break *x86_64_start_kernel
            continue
            delete
            break *start_kernel
            continue
            {STEP}
            printf "%s", &linux_banner
            x/x 0x7000000000
            kill"#
        );
        debug(Some(&kernel), directory.path(), &commands)
            .expect_stdout("in x86_64_start_kernel ()")
            .expect_stdout("in start_kernel ()")
            .expect_stdout("stepped 1\nLinux version 6.12")
            .expect_stderr("Cannot access memory at address 0x7000000000");
        guest.finish().expect_status(0);
    });
}

fn a_step_ends_after_a_write_to_a_device(engine: Engine) {
    let kernel = assets::guest("steps", &[]);
    engine.host(|| {
        let directory = tempdir().unwrap();
        let guest = await_debugger(&mut vmm(engine, &kernel), directory.path());
        let commands = "stepi\nprintf \"count %d\\n\", $rbx\n".repeat(9) + "kill";
        let finished = debug(None, directory.path(), &commands);
        let counts: String = finished
            .stdout
            .lines()
            .filter_map(|line| line.strip_prefix("count "))
            .collect();
        assert_eq!(counts, "001122334", "{finished}");
        guest.finish().expect_status(0);
    });
}

fn stops_a_running_kernel_and_changes_it(engine: Engine) {
    if engine == Engine::Kvm && skips_host_kvm() {
        return;
    }
    if engine == Engine::Kvm && !has_hardware_kvm() {
        return skip::processor_lacks("no VT-x or AMD-V, and the rig misses KVM's breakpoints");
    }
    if assets::skips_small_kernel() {
        return;
    }
    let kernel = assets::small_kernel().join("vmlinux");
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut command = vmm(engine, &kernel);
        let mut guest = await_debugger(command.args(["--cpus", "2"]), directory.path());
        debug(Some(&kernel), directory.path(), "detach").expect_stdout("detached");
        guest.ask("");

        // The second debugger shortens the name, whose length is a system call's saved RSI.
        guest.send(
            "while taskset 2 hostname first && [ $(hostname) = first ]; do :; done; \
             hostname; poweroff -f\n",
        );
        let commands = format!(
            r#"break *__x64_sys_sethostname
            continue
            printf "on thread %d\n", $_thread
            set {{long}}($rdi + 104) = 3
            set $rsi = 0x1122334455667788
            set $xmm3.v2_int64[1] = 77
            maintenance flush register-cache
            printf "registers %lx %d\n", $rsi, $xmm3.v2_int64[1]
            {STEP}
            delete
            continue"#
        );
        debug(Some(&kernel), directory.path(), &commands)
            .expect_stdout("on thread 2\n")
            .expect_stdout("registers 1122334455667788 77")
            .expect_stdout("stepped 1\n")
            .expect_stdout("exited normally");
        guest.finish().expect_status(0).expect_stdout("\nfir\n");
    });
}
