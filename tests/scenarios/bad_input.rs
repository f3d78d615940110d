//! What the command line is told when it is wrong, or when the host cannot serve it.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::Command;

use vmm_testkit::{Engine, Process, assets, namespace, output, shell, tempdir};

use crate::{program, vmm};

#[test]
fn each_mistake_gets_a_line_with_the_way_out() {
    let kernel = assets::cloud_kernel();
    let directory = tempdir().unwrap();
    let mut make_files = shell(
        r#"
        ln -s "$1" kernel; ln -s "$2" elf; mkdir folder; mkfifo fifo; touch empty
        echo text >text; gzip <text >text.gz
        head -c 3000000 kernel >cut; head -c 600 kernel >stub
        head -c 3000000 elf >cut-elf; head -c 40 elf >stub-elf
        cp kernel corrupt; dd if=/dev/zero of=corrupt bs=4096 seek=100 count=100 conv=notrunc
        truncate -s 600M large; truncate -s 3G huge"#,
    );
    make_files.arg(&kernel).arg(assets::vmlinux(&kernel));
    output(make_files.current_dir(&directory));
    for (arguments, status, thing, way_out) in [
        (
            "--kernel missing",
            1,
            "kernel missing: there is no such file",
            "check the path",
        ),
        (
            "--kernel folder",
            1,
            "kernel folder: it is a directory",
            "name a file",
        ),
        (
            "--kernel fifo",
            1,
            "kernel fifo: it is not a regular file",
            "copy",
        ),
        (
            "--kernel empty",
            1,
            "kernel empty: it is empty",
            "whole copy",
        ),
        (
            "--kernel text",
            1,
            "kernel text: it is not a kernel",
            "bzImage",
        ),
        (
            "--kernel text.gz",
            1,
            "kernel text.gz: it is a compressed file",
            "unpack",
        ),
        (
            "--kernel /bin/sh",
            1,
            "kernel /bin/sh: it is an ordinary program",
            "bzImage",
        ),
        (
            "--kernel cut",
            1,
            "kernel cut: it is truncated",
            "whole copy",
        ),
        (
            "--kernel stub",
            1,
            "kernel stub: it is truncated",
            "whole copy",
        ),
        (
            "--kernel cut-elf",
            1,
            "kernel cut-elf: it is truncated",
            "whole copy",
        ),
        (
            "--kernel stub-elf",
            1,
            "kernel stub-elf: it is truncated",
            "bzImage",
        ),
        (
            "--kernel corrupt",
            1,
            "kernel corrupt: it is corrupt",
            "whole copy",
        ),
        (
            "--kernel kernel --mem 16M",
            1,
            "the guest has 16 MiB",
            "more memory",
        ),
        (
            "--kernel elf --mem 16M",
            1,
            "the guest has 16 MiB",
            "more memory",
        ),
        (
            "--kernel kernel --mem 0",
            2,
            "0 MiB",
            "choose from 2 MiB to 512 GiB",
        ),
        (
            "--kernel kernel --mem 100T",
            2,
            "104857600 MiB",
            "choose from 2 MiB to 512 GiB",
        ),
        (
            "--kernel kernel --mem 512G --accel soft --cpu x86-64-v2",
            2,
            "its processor has 39",
            "less RAM",
        ),
        (
            &format!("--kernel kernel --share .:{}", "/a".repeat(8192)),
            2,
            "init's 16 KiB",
            "shorten",
        ),
        (
            "--kernel kernel --mem 99999999999999G",
            2,
            "99999999999999G",
            "like 512M",
        ),
        ("--kernel kernel --mem lots", 2, "'lots'", "like 512M"),
        ("--kernel kernel --cpus 0", 2, "'0' for '--cpus", "1..=32"),
        ("--kernel kernel --cpus 33", 2, "'33' for '--cpus", "1..=32"),
        (
            "--kernel kernel --accel xen",
            2,
            "'xen'",
            "auto, kvm or soft",
        ),
        ("--kernel kernel --cpu i386", 2, "i386", "x86-64-v2"),
        (
            &format!("--kernel kernel --cmdline {}", "x".repeat(2048)),
            2,
            "limit is 2047",
            "shorten it",
        ),
        (
            "--kernel kernel --initrd missing",
            1,
            "initrd missing: there is no such file",
            "check the path",
        ),
        (
            "--kernel kernel --initrd large",
            1,
            "initrd large",
            "more memory",
        ),
        (
            "--kernel kernel --initrd huge --mem 8G",
            1,
            "initrd huge",
            "use a disk",
        ),
        (
            "--kernel kernel --modules folder",
            1,
            "module directory folder",
            "lib/modules/",
        ),
        (
            "--kernel kernel --gdb nowhere",
            1,
            "gdb at nowhere",
            "HOST:PORT",
        ),
        ("--firmware large", 1, "firmware large", "ROM image"),
        (
            "--no-api --config-file large",
            1,
            "config file large",
            "larger than 64 MiB",
        ),
        ("--mem 1G", 2, "nothing to run", "--kernel"),
    ] {
        let mut command = program();
        command.args(arguments.split(' ')).current_dir(&directory);
        let finished = Process::run(&mut command, "");
        finished.expect_status(status);
        let line = finished.stderr.lines().next().unwrap();
        assert!(line.contains(thing), "{arguments}: {finished}");
        assert!(line.contains(way_out), "{arguments}: {finished}");
        assert!(finished.stdout.is_empty(), "{arguments}: {finished}");
    }
}

/// A loader may refuse a damaged header or run the guest that it describes, and do nothing else.
#[test]
fn no_damaged_header_panics_a_loader() {
    const SETUP_HEADER: Range<usize> = 0x1f0..0x268;
    const ELF_AND_PROGRAM_HEADERS: Range<usize> = 4..0x158;
    const MULTIBOOT_ADDRESSES: Range<usize> = 12..32;
    if namespace::are_refused() {
        return;
    }
    let cloud = assets::cloud_kernel();
    let multiboot = assets::guest("multiboot", &["END=halt"]);
    let directory = tempdir().unwrap();
    let path = directory.path().join("kernel");
    // The missing KVM device ends the run once the kernel is loaded.
    let mut command = without_kvm("");
    command.args(["--accel", "kvm", "--initrd", "/bin/sh"]);
    command.arg("--kernel").arg(&path);
    for (image, fields) in [
        (cloud.clone(), SETUP_HEADER),
        (assets::vmlinux(&cloud), ELF_AND_PROGRAM_HEADERS),
        (multiboot, MULTIBOOT_ADDRESSES),
    ] {
        let original = fs::read(image).unwrap();
        fs::write(&path, &original).unwrap();
        let file = fs::File::options().write(true).open(&path).unwrap();
        for offset in fields.step_by(4) {
            for damage in [&[0; 4][..], &[0xff; 8]] {
                file.write_all_at(damage, offset as u64).unwrap();
                let finished = Process::run(&mut command, "");
                let is_refusal =
                    matches!(finished.code, Some(1 | 2)) && finished.stderr.starts_with("vmm: ");
                assert!(is_refusal, "{offset:#x}: {finished}");
                let undamaged = &original[offset..][..damage.len()];
                file.write_all_at(undamaged, offset as u64).unwrap();
            }
        }
    }
}

/// The program without privileges, with a `/dev` of its own that `preparation` may add to.
fn without_kvm(preparation: &str) -> Command {
    let script = format!(
        r#"mount -t tmpfs dev /dev; echo 12345678 >/dev/urandom
        {preparation} exec unshare --user "$@""#
    );
    let mut command = Command::new("unshare");
    command
        .args(["--map-root-user", "--mount", "sh", "-ec", &script, "sh"])
        .arg(program().get_program())
        .env_remove("VMM_ACCEL");
    command
}

#[test]
fn kvm_never_falls_back_and_auto_says_why_it_does() {
    if namespace::are_refused() {
        return;
    }
    let guest = assets::guest("multiboot", &["END=power_off"]);
    for (preparation, reason) in [
        ("", "/dev/kvm is missing"),
        ("touch /dev/kvm; chmod 0 /dev/kvm;", "join the kvm group"),
        ("touch /dev/kvm;", "/dev/kvm is not KVM's device"),
    ] {
        let run = |accel| {
            let mut command = without_kvm(preparation);
            command.env("VMM_ACCEL", accel);
            Process::run(command.arg("--kernel").arg(&guest), "")
        };
        run("kvm")
            .expect_status(1)
            .expect_stderr(reason)
            .expect_stderr("--accel soft");
        let automatic = run("auto");
        automatic
            .expect_status(0)
            .expect_stdout("2badb002")
            .expect_stderr("software engine")
            .expect_stderr(reason);
        assert_eq!(automatic.stderr.lines().count(), 1);
        assert_eq!(run("soft").expect_status(0).stderr, "");
        let doctor = Process::run(without_kvm(preparation).arg("doctor"), "");
        doctor
            .expect_status(0)
            .expect_stdout(reason)
            .expect_stdout("auto uses the software engine");
    }
}

#[test]
fn auto_takes_a_kvm_that_has_hardware_behind_it() {
    let guest = assets::guest("rescue", &[]);
    Engine::Kvm.host(|| {
        let mut command = program();
        command.arg("--test-devices").arg("--kernel").arg(&guest);
        let finished = Process::run(&mut command, "");
        finished.expect_status(0).expect_stderr("KVM gave up on");
        assert!(!finished.stderr.contains("software engine"), "{finished}");
        Process::run(program().arg("doctor"), "")
            .expect_status(0)
            .expect_stdout("auto uses KVM");
    });
}

#[test]
fn a_kernel_that_runs_out_of_memory_says_so() {
    let finished = Process::run(
        vmm(Engine::Soft, &assets::cloud_kernel()).args(["--cmdline", "mem=48M"]),
        "",
    );
    finished
        .expect_status(1)
        .expect_stdout("Kernel panic")
        .expect_stderr("panicked");
}
