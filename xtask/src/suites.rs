//! Runs test suites that others have written, on the software engine and on QEMU's TCG. They are built elsewhere.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::{Result, release};

/// The name of each of kvm-unit-tests' programs, whether it is for i386, and its number of processors.
const PROGRAMS: &[(&str, bool, u8)] = &[
    ("realmode", false, 1),
    ("emulator", false, 1),
    ("eventinj", false, 1),
    ("taskswitch", true, 1),
    ("taskswitch2", true, 1),
    ("debug", false, 1),
    ("idt_test", false, 1),
    ("syscall", false, 1),
    ("xsave", false, 1),
    ("smap", false, 1),
    ("ioapic", false, 4),
    ("apic", false, 2),
    ("smptest", false, 4),
    ("tsc", false, 1),
    ("msr", false, 1),
    ("memory", false, 1),
    ("access_test", false, 1),
];
/// What `isa-debug-exit` makes of a zero.
const PASSED: i32 = 1;
const LAST_POST_CODE: u8 = 0xff;
const SECONDS: &str = "30";
const QEMU: &str = "qemu-system-x86_64 -accel tcg -cpu max -m 256 -nodefaults -no-reboot -serial stdio -display none \
    -device pc-testdev -device isa-debug-exit,iobase=0xf4,iosize=4";

#[derive(clap::Args)]
pub struct Suites {
    /// A build directory of kvm-unit-tests for x86_64
    #[arg(long, value_name = "DIR")]
    x86_64: PathBuf,
    /// A build directory of kvm-unit-tests for i386
    #[arg(long, value_name = "DIR")]
    i386: PathBuf,
    /// test386.asm's ROM, assembled with POST_PORT at 0x3f8
    #[arg(long, value_name = "FILE")]
    test386: PathBuf,
    /// The monitor to test, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
    /// Leaves QEMU out
    #[arg(long)]
    no_qemu: bool,
}

fn limited() -> Command {
    let mut command = Command::new("timeout");
    command
        .arg(SECONDS)
        .stdin(Stdio::null())
        .stderr(Stdio::null());
    command
}

/// Whether a program ran to its end without a failure, and the words for a cell of the table.
fn verdict(command: &mut Command) -> Result<(bool, String)> {
    let output = command
        .output()
        .map_err(|error| format!("cannot start {command:?}: {error}"))?;
    let log = String::from_utf8_lossy(&output.stdout);
    let lines = |word: &'static str| log.lines().filter_map(move |line| line.strip_prefix(word));
    let (passed, failed) = (lines("PASS").count(), lines("FAIL").count());
    let clean = output.status.code() == Some(PASSED) && failed == 0 && !log.is_empty();
    let mut cell = if passed + failed == 0 && clean {
        "passes".into()
    } else {
        format!("{passed} passed")
    };
    if failed > 0 {
        cell += &format!(", **{failed} failed**");
    }
    lines("SKIP:").for_each(|what| cell += &format!(", skipped \"{}\"", what.trim()));
    if !clean && !log.contains("SUMMARY") {
        cell += ", **did not end well**";
    }
    Ok((clean, cell))
}

/// The ROM halts for good at its end or at its first failure.
fn last_post_code(command: &mut Command) -> Result<(bool, String)> {
    let mut child = command
        .stdout(Stdio::piped())
        .spawn()
        .map_err(|error| format!("cannot start {command:?}: {error}"))?;
    let (mut codes, mut code) = (child.stdout.take().ok_or("there is no output")?, [0]);
    while code != [LAST_POST_CODE] && codes.read(&mut code).is_ok_and(|count| count == 1) {}
    // `timeout` passes the signal on.
    _ = Command::new("sh")
        .args(["-c", &format!("kill {}", child.id())])
        .stderr(Stdio::null())
        .status();
    _ = child.wait();
    Ok(if code == [LAST_POST_CODE] {
        (true, "reaches its end".into())
    } else {
        (false, format!("**stops at {:#x}**", code[0]))
    })
}

impl Suites {
    pub fn run(&self) -> Result {
        let vmm = self.vmm.clone().map_or_else(release::build, Ok)?;
        // Without this, two programs assume extensions of KVM's.
        let environment =
            vmm_testkit::assets::cached("suites", "echo TEST_DEVICE=0 >environment", &[])
                .join("environment");
        let ours = |option: &str, image: &Path| {
            let mut command = limited();
            command
                .arg(&vmm)
                .args(["--accel", "soft", "--test-devices", "--mem", "256M", option])
                .arg(image);
            command
        };
        let qemu = |option: &str, image: &Path| {
            let mut command = limited();
            command.args(QEMU.split_whitespace()).arg(option).arg(image);
            command
        };
        let mut failures = 0;
        let mut row =
            |name: &str, judge: fn(&mut Command) -> Result<(bool, String)>, ours, qemu| {
                let (passed, cell) = judge(ours)?;
                failures += u32::from(!passed);
                println!(
                    "| {name} | {cell} | {} |",
                    if self.no_qemu {
                        String::new()
                    } else {
                        judge(qemu)?.1
                    }
                );
                Result::Ok(())
            };
        println!("| Program | vmm | QEMU TCG |\n|---|---|---|");
        let mut commands: Vec<_> = PROGRAMS
            .iter()
            .map(|&(name, i386, cpus)| {
                let image =
                    if i386 { &self.i386 } else { &self.x86_64 }.join(format!("x86/{name}.flat"));
                let (mut ours, mut qemu) = (ours("--kernel", &image), qemu("-kernel", &image));
                ours.args(["--cpus", &cpus.to_string(), "--initrd"])
                    .arg(&environment);
                qemu.args(["-smp", &cpus.to_string(), "-initrd"])
                    .arg(&environment);
                (
                    if cpus > 1 {
                        format!("`{name}`, {cpus} vCPUs")
                    } else {
                        format!("`{name}`")
                    },
                    ours,
                    qemu,
                )
            })
            .collect();
        for (name, ours, qemu) in &mut commands {
            row(name, verdict, ours, qemu)?;
        }
        let (mut ours, mut qemu) = (
            ours("--firmware", &self.test386),
            qemu("-bios", &self.test386),
        );
        row("test386.asm", last_post_code, &mut ours, &mut qemu)?;
        if failures == 0 {
            Ok(())
        } else {
            Err(format!("{failures} programs failed on the software engine"))
        }
    }
}
