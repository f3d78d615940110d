//! Boots Debian's kernels to the built-in shell.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use vmm_testkit::{Engine, Process, assets, on_both_engines, output, shell, tempdir};

use crate::{program, vmm};

on_both_engines!(
    cloud_kernel,
    other_kernel_formats,
    resets_and_panics,
    many_vcpus
);

/// The release of a kernel, by the name of its modules' directory.
pub fn release(kernel: &Path) -> String {
    output(shell("ls boot | sed -n s/^vmlinuz-//p").current_dir(kernel.parent().unwrap()))
        .trim()
        .into()
}

/// Checks the log of a guest with the built-in shell, powers it off, and returns the log.
pub fn check_log_and_power_off(mut guest: Process) -> String {
    let log = guest.ask("dmesg");
    assert!(log.contains("Hypervisor detected: KVM"), "{log}");
    for trouble in [
        "WARNING: CPU",
        "Call Trace",
        "Oops",
        "BUG",
        "unchecked MSR",
        "Firmware Bug",
        "ACPI Error",
    ] {
        let found = log
            .find(trouble)
            .map(|at| log[at..].lines().take(30).collect::<Vec<_>>().join("\n"));
        assert!(found.is_none(), "{}", found.unwrap());
    }
    guest.send("poweroff\nsleep 1000\n");
    guest.finish().expect_status(0);
    log
}

#[test]
fn answers_a_piped_script_with_and_without_busybox() {
    let kernel = assets::cloud_kernel();
    for (path, has_busybox) in [
        (std::env::var("PATH").unwrap(), true),
        (String::new(), false),
    ] {
        let mut command = program();
        command
            .env("PATH", path)
            .arg("--kernel")
            .arg(&kernel)
            .args(["--mem", "512M"]);
        let finished = Process::run(
            &mut command,
            "uname -a\nls /bin\npoweroff -f\necho not reached\n",
        );
        finished
            .expect_status(0)
            .expect_stdout(&format!("Linux vmm {} ", release(&kernel)))
            .expect_stdout("dmesg");
        assert_eq!(
            finished.stdout.contains("busybox"),
            has_busybox,
            "{finished}"
        );
        assert!(!finished.stdout.contains("not reached"), "{finished}");
    }
}

fn cloud_kernel(engine: Engine) {
    let kernel = assets::cloud_kernel();
    engine.host(|| {
        let mut guest =
            Process::start(vmm(engine, &kernel).args(["--mem", "6G", "--cpus", "2", "--cmdline", "mine=1"]));
        assert_eq!(guest.ask("uname -r; nproc; echo $mine"), format!("{}\n2\n1", release(&kernel)));
        let ram = guest.ask("cd /sys/firmware/memmap; for n in *; do grep -q RAM $n/type && cat $n/start $n/end; done");
        let bounds: Vec<_> = ram.lines().map(|bound| u64::from_str_radix(&bound[2..], 16).unwrap()).collect();
        let size: u64 = bounds.chunks(2).map(|range| range[1] + 1 - range[0]).sum();
        assert_eq!(size.div_ceil(1 << 20), 6 << 10);
        let topology = "cd /sys/devices/system/cpu/cpu1/topology; cat core_id physical_package_id core_siblings_list";
        assert_eq!(guest.ask(topology), "1\n0\n0-1");
        assert_eq!(guest.ask("cat /sys/devices/system/clocksource/*0/available_clocksource | grep -c kvm-clock"), "1");
        check_clock(&mut guest);
        check_log_and_power_off(guest);
    });
}

/// Each of the guest's readings must lie between the host's before the question and after the answer.
fn check_clock(guest: &mut Process) {
    let unix_time = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (before, date, after) = (
        unix_time(),
        guest.ask("date +%s").parse().unwrap(),
        unix_time(),
    );
    assert!(
        (before - 2..=after + 1).contains(&date),
        "{date} is not from {before} to {after}"
    );
    let mut read = || {
        (
            Instant::now(),
            guest
                .ask("cut -d' ' -f1 /proc/uptime")
                .parse::<f64>()
                .unwrap(),
            Instant::now(),
        )
    };
    let first = read();
    std::thread::sleep(Duration::from_secs(2));
    let last = read();
    let bounds = (last.0 - first.2).as_secs_f64() - 0.02..(last.2 - first.0).as_secs_f64() + 0.02;
    assert!(
        bounds.contains(&(last.1 - first.1)),
        "{} is not in {bounds:?}",
        last.1 - first.1
    );
}

/// A copy of `kernel` whose PVH note has a type that means nothing.
fn without_pvh_note(kernel: &Path, directory: &Path) -> PathBuf {
    let mut bytes = fs::read(kernel).unwrap();
    let note = bytes
        .as_chunks::<4>()
        .0
        .windows(2)
        .position(|words| words == [[18, 0, 0, 0], *b"Xen\0"])
        .unwrap();
    bytes[note * 4] = 99;
    fs::write(directory.join("vmlinux"), bytes).unwrap();
    directory.join("vmlinux")
}

fn other_kernel_formats(engine: Engine) {
    let (cloud, generic) = (assets::cloud_kernel(), assets::generic_kernel());
    let elf = assets::vmlinux(&cloud);
    engine.host(|| {
        let directory = tempdir().unwrap();
        // The kernel's PVH entry calls its loader 0xb0, and ours calls itself 0xff.
        for (kernel, package, loader) in [
            (&generic, &generic, "255"),
            (&elf, &cloud, "176"),
            (&without_pvh_note(&elf, directory.path()), &cloud, "255"),
        ] {
            let mut guest = Process::start(&mut vmm(engine, kernel));
            assert_eq!(
                guest.ask("uname -r; cat /proc/sys/kernel/bootloader_type"),
                format!("{}\n{loader}", release(package))
            );
            check_log_and_power_off(guest);
        }
    });
}

/// All 32 in a full run, and otherwise a count that is no power of two.
fn many_vcpus(engine: Engine) {
    let count = if vmm_testkit::full_run() { 32 } else { 5 };
    let kernel = assets::any_kernel();
    engine.host(|| {
        let mut guest = Process::start(vmm(engine, &kernel).args(["--cpus", &count.to_string()]));
        guest.ask("");
        let each = format!("for n in $(seq 0 {}); do taskset -c $n cut -d' ' -f39 /proc/self/stat; done", count - 1);
        assert_eq!(guest.ask(&each), (0..count).map(|cpu| cpu.to_string()).collect::<Vec<_>>().join("\n"));
        let topology = "cd /sys/devices/system/cpu; cat cpu*/topology/core_id | sort -u | wc -l; cat cpu*/topology/package_cpus_list | uniq";
        assert_eq!(guest.ask(topology), format!("{count}\n0-{}", count - 1));
        check_log_and_power_off(guest);
    });
}

fn resets_and_panics(engine: Engine) {
    let kernel = assets::cloud_kernel();
    engine.host(|| {
        let run = |cmdline, script| {
            Process::run(vmm(engine, &kernel).args(["--cmdline", cmdline]), script)
        };
        run("", "reboot\nsleep 1000\n")
            .expect_status(0)
            .expect_stdout("Restarting system");
        run("reboot=t", "reboot -f\n")
            .expect_status(0)
            .expect_stdout("Restarting system");
        let crashed = run("", "echo c >/proc/sysrq-trigger\n");
        crashed
            .expect_status(1)
            .expect_stdout("Kernel panic - not syncing: sysrq")
            .expect_stderr("panicked");
    });
}

#[test]
fn piped_input_loses_no_byte_and_its_end_closes_the_shell() {
    // Every byte that a shell can hold, in more than any buffer on the way takes.
    let line: Vec<u8> = (1..=255)
        .filter(|&byte| byte != b'\n')
        .chain([b'\n'])
        .collect();
    let data = line.repeat(400);
    let script = [b"sha256sum <<'END'\n", &data[..], b"END\n"].concat();
    let expected = Process::run(&mut shell("sha256sum"), &data).stdout;
    Process::run(&mut vmm(Engine::Soft, &assets::cloud_kernel()), script)
        .expect_status(0)
        .expect_stdout(&expected);
}

/// A copy of a bzImage whose payload is `compressor`'s, or that no loader but the kernel's own recognizes.
fn repacked(bzimage: &Path, compressor: Option<&str>, directory: &Path) -> PathBuf {
    const PAYLOAD_OFFSET: usize = 0x248;
    const PAYLOAD_LENGTH: usize = 0x24c;
    let mut bytes = fs::read(bzimage).unwrap();
    let word = |length: usize| u32::try_from(length).unwrap().to_le_bytes();
    if let Some(compressor) = compressor {
        let vmlinux = assets::vmlinux(bzimage);
        let payload = fs::read(
            assets::cached(
                "payload",
                &format!("{compressor} <\"$1\" >payload"),
                &[&vmlinux],
            )
            .join("payload"),
        )
        .unwrap();
        let size = word(fs::metadata(vmlinux).unwrap().len().try_into().unwrap());
        let offset = word(bytes.len() - (usize::from(bytes[0x1f1]) + 1) * 512);
        bytes[PAYLOAD_OFFSET..][..8].copy_from_slice(&[offset, word(payload.len() + 4)].concat());
        bytes.extend(payload.into_iter().chain(size));
    } else {
        bytes[PAYLOAD_LENGTH..][..4].fill(0);
    }
    fs::write(directory.join("bzImage"), bytes).unwrap();
    directory.join("bzImage")
}

#[test]
fn every_payload_boots_at_a_random_address() {
    const LINKED_AT: &str = "ffffffff81000000";
    let (kernel, directory) = (assets::cloud_kernel(), tempdir().unwrap());
    let text = |kernel: &Path, cmdline| {
        let mut guest = Process::start(vmm(Engine::Soft, kernel).args(["--cmdline", cmdline]));
        let address = guest.ask("grep -m 1 ' _stext' /proc/kallsyms | cut -d' ' -f1");
        check_log_and_power_off(guest);
        address
    };
    assert_eq!(text(&kernel, "nokaslr"), LINKED_AT);
    let [gzip, zstd, own] = [Some("gzip -1"), Some("zstd -1"), None]
        .map(|compressor| text(&repacked(&kernel, compressor, directory.path()), ""));
    // Each lands on one of about 480 places.
    assert!(
        gzip != LINKED_AT || zstd != LINKED_AT,
        "{gzip} {zstd} {own}"
    );
}
