//! Debugs a kernel with a real gdb.

use std::process::Command;

use vmm_testkit::{Engine, Process, assets, on_both_engines, tempdir};

use crate::vmm;

on_both_engines!(stops_at_a_symbol_steps_and_continues);

fn stops_at_a_symbol_steps_and_continues(engine: Engine) {
    let kernel = assets::small_kernel().join("vmlinux");
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut guest =
            Process::start(vmm(engine, &kernel).args(["--cpus", "2", "--gdb", "./gdb"]).current_dir(&directory));
        let debug = |commands: &str| {
            let mut gdb = Command::new("gdb");
            gdb.args([
                "-nx",
                "-batch",
                "-ex",
                "shell until test -S gdb; do sleep 0.1; done",
                "-ex",
                "target remote ./gdb",
            ]);
            gdb.args(commands.lines().flat_map(|command| ["-ex", command.trim()]));
            Process::run(gdb.arg(&kernel).current_dir(&directory), "")
        };
        debug(
            r#"break *start_kernel
            continue
            x/2i $pc
            set $next = $_
            stepi
            printf "stepped %d\n", $pc == $next
            printf "%s", &linux_banner
            x/x 0x7000000000
            delete
            hbreak *start_secondary
            continue
            printf "on thread %d\n", $_thread
            set {char[7]}((char *)&init_uts_ns + 130) = "edited"
            detach"#,
        )
        .expect_stdout("in start_kernel ()")
        .expect_stdout("stepped 1\nLinux version 6.12")
        .expect_stderr("Cannot access memory at address 0x7000000000")
        .expect_stdout("on thread 2");
        guest.ask("");
        assert_eq!(guest.ask("uname -r | cut -c1-6"), "edited");

        // A second debugger finds the guest running, and changes a system call's argument.
        guest.send("while hostname first && [ $(hostname) = first ]; do :; done; hostname; poweroff -f\n");
        debug(
            "break *__x64_sys_sethostname
            continue
            set $rsi = 0x1122334455667788
            set $xmm3.v2_int64[1] = 77
            maintenance flush register-cache
            printf \"registers %lx %d\\n\", $rsi, $xmm3.v2_int64[1]
            set {long}($rdi + 104) = 3
            delete
            continue",
        )
        .expect_stdout("registers 1122334455667788 77")
        .expect_stdout("exited normally");
        guest.finish().expect_status(0).expect_stdout("\nfir\n");
    });
}
