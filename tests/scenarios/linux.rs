//! Boots Debian's kernels to the built-in shell.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use vmm_testkit::{Engine, Process, assets, on_both_engines, run_in, shell, tempdir};

use crate::{program, vmm};

on_both_engines!(
    cloud_kernel,
    other_kernel_formats,
    resets_and_panics,
    many_vcpus
);

/// The release of a kernel, by the name of its modules' directory.
pub fn release(kernel: &Path) -> String {
    let package = kernel.parent().unwrap();
    let release = run_in(package, "ls boot | sed -n s/^vmlinuz-//p");
    release.trim().into()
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
        if let Some(start) = log.find(trouble) {
            let excerpt: Vec<_> = log[start..].lines().take(30).collect();
            panic!("{}", excerpt.join("\n"));
        }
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
        command.env("PATH", path).args(["--mem", "512M"]);
        command.arg("--kernel").arg(&kernel);
        let script = "uname -a\nls /bin\npoweroff -f\necho not reached\n";
        let finished = Process::run(&mut command, script);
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
        let mut command = vmm(engine, &kernel);
        command.args(["--mem", "6G", "--cpus", "2", "--cmdline", "mine=1"]);
        let mut guest = Process::start(&mut command);
        let answers = guest.ask("uname -r; nproc; echo $mine");
        assert_eq!(answers, format!("{}\n2\n1", release(&kernel)));
        assert_eq!(ram_size(&mut guest).div_ceil(1 << 20), 6 << 10);
        let topology = "cd /sys/devices/system/cpu/cpu1/topology
            cat core_id physical_package_id core_siblings_list";
        assert_eq!(guest.ask(topology), "1\n0\n0-1");
        let clocks = "cat /sys/devices/system/clocksource/*0/available_clocksource";
        assert_eq!(guest.ask(&format!("{clocks} | grep -c kvm-clock")), "1");
        check_date(&mut guest);
        check_the_clocks_rate(&mut guest);
        check_log_and_power_off(guest);
    });
}

/// The bytes of RAM in the memory map that the guest was given.
fn ram_size(guest: &mut Process) -> u64 {
    let ranges = guest.ask(
        "cd /sys/firmware/memmap
        for n in *; do grep -q RAM $n/type && echo $(cat $n/start $n/end); done",
    );
    let address = |text: &str| u64::from_str_radix(text.trim_start_matches("0x"), 16).unwrap();
    let size = |range: &str| {
        let (first, last) = range.split_once(' ').unwrap();
        address(last) + 1 - address(first)
    };
    ranges.lines().map(size).sum()
}

/// The guest's reading must lie between the host's before the question and after the answer.
fn check_date(guest: &mut Process) {
    let unix_time = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let before = unix_time();
    let date = guest.ask("date +%s").parse().unwrap();
    let after = unix_time();
    assert!(
        (before - 2..=after + 1).contains(&date),
        "{date} is not from {before} to {after}"
    );
}

/// The guest's uptime, which it has read at some time between two of the host's.
struct Uptime {
    asked: Instant,
    seconds: f64,
    answered: Instant,
}

impl Uptime {
    fn of(guest: &mut Process) -> Self {
        let asked = Instant::now();
        let seconds = guest.ask("cut -d' ' -f1 /proc/uptime").parse().unwrap();
        Self {
            asked,
            seconds,
            answered: Instant::now(),
        }
    }
}

fn check_the_clocks_rate(guest: &mut Process) {
    /// Each reading is in hundredths of a second.
    const ROUNDING: f64 = 0.02;
    let first = Uptime::of(guest);
    std::thread::sleep(Duration::from_secs(2));
    let last = Uptime::of(guest);
    let least = (last.asked - first.answered).as_secs_f64() - ROUNDING;
    let most = (last.answered - first.asked).as_secs_f64() + ROUNDING;
    let passed = last.seconds - first.seconds;
    assert!(
        (least..most).contains(&passed),
        "{passed} is not from {least} to {most}"
    );
}

/// A copy of `kernel` whose PVH note has a type that means nothing.
fn without_pvh_note(kernel: &Path, directory: &Path) -> PathBuf {
    const XEN_ELFNOTE_PHYS32_ENTRY: u32 = 18;
    let mut bytes = fs::read(kernel).unwrap();
    let (words, _) = bytes.as_chunks_mut::<4>();
    let type_and_name = [XEN_ELFNOTE_PHYS32_ENTRY.to_le_bytes(), *b"Xen\0"];
    let note = words.windows(2).position(|pair| pair == type_and_name);
    words[note.unwrap()] = 99u32.to_le_bytes();
    fs::write(directory.join("vmlinux"), bytes).unwrap();
    directory.join("vmlinux")
}

fn other_kernel_formats(engine: Engine) {
    let cloud = assets::cloud_kernel();
    let generic = assets::generic_kernel();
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
        let last = count - 1;
        let run_on_each = format!(
            "for n in $(seq 0 {last}); do taskset -c $n cut -d' ' -f39 /proc/self/stat; done"
        );
        let numbers: Vec<_> = (0..count).map(|cpu| cpu.to_string()).collect();
        assert_eq!(guest.ask(&run_on_each), numbers.join("\n"));
        let topology = "cd /sys/devices/system/cpu
            cat cpu*/topology/core_id | sort -u | wc -l
            cat cpu*/topology/package_cpus_list | uniq";
        assert_eq!(guest.ask(topology), format!("{count}\n0-{last}"));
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

/// A copy of a bzImage whose payload is `compressor`'s, or that no loader but the kernel's own
/// recognizes.
fn repacked(bzimage: &Path, compressor: Option<&str>, directory: &Path) -> PathBuf {
    // Fields of the setup header, by Linux's boot protocol.
    const SETUP_SECTS: usize = 0x1f1;
    const PAYLOAD_OFFSET: usize = 0x248;
    const PAYLOAD_LENGTH: usize = 0x24c;
    let word = |value: usize| u32::try_from(value).unwrap().to_le_bytes();
    let mut bytes = fs::read(bzimage).unwrap();
    let mut payload = Vec::new();
    if let Some(compressor) = compressor {
        let vmlinux = assets::vmlinux(bzimage);
        let script = format!("{compressor} <\"$1\" >payload");
        let packed = assets::cached("payload", &script, &[&vmlinux]).join("payload");
        let unpacked_size = fs::metadata(vmlinux).unwrap().len();
        payload = fs::read(packed).unwrap();
        payload.extend(word(unpacked_size.try_into().unwrap()));

        let setup_size = (usize::from(bytes[SETUP_SECTS]) + 1) * 512;
        let offset = bytes.len() - setup_size;
        bytes[PAYLOAD_OFFSET..][..4].copy_from_slice(&word(offset));
    }
    bytes[PAYLOAD_LENGTH..][..4].copy_from_slice(&word(payload.len()));
    bytes.extend(payload);
    fs::write(directory.join("bzImage"), bytes).unwrap();
    directory.join("bzImage")
}

#[test]
fn every_payload_boots_at_a_random_address() {
    const LINKED_AT: &str = "ffffffff81000000";
    let kernel = assets::cloud_kernel();
    let directory = tempdir().unwrap();
    let text = |kernel: &Path, cmdline| {
        let mut guest = Process::start(vmm(Engine::Soft, kernel).args(["--cmdline", cmdline]));
        let address = guest.ask("grep -m 1 ' _stext' /proc/kallsyms | cut -d' ' -f1");
        check_log_and_power_off(guest);
        address
    };
    assert_eq!(text(&kernel, "nokaslr"), LINKED_AT);
    let text_with = |compressor| text(&repacked(&kernel, compressor, directory.path()), "");
    let gzip = text_with(Some("gzip -1"));
    let zstd = text_with(Some("zstd -1"));
    let own = text_with(None);
    // Each lands on one of about 480 places.
    assert!(
        gzip != LINKED_AT || zstd != LINKED_AT,
        "{gzip} {zstd} {own}"
    );
}
