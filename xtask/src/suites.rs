//! Runs test suites that others have written, on the software engine and on QEMU's TCG. They are
//! built elsewhere.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use vmm_testkit::assets;

use self::Build::{I386, X86_64};
use crate::error::{Error, Result};
use crate::release;

/// The build of kvm-unit-tests that has a program.
#[derive(Clone, Copy)]
enum Build {
    X86_64,
    I386,
}

/// The name of each of kvm-unit-tests' programs, its build, and its number of processors.
const PROGRAMS: &[(&str, Build, u8)] = &[
    ("realmode", X86_64, 1),
    ("emulator", X86_64, 1),
    ("eventinj", X86_64, 1),
    ("taskswitch", I386, 1),
    ("taskswitch2", I386, 1),
    ("debug", X86_64, 1),
    ("idt_test", X86_64, 1),
    ("syscall", X86_64, 1),
    ("xsave", X86_64, 1),
    ("smap", X86_64, 1),
    ("ioapic", X86_64, 4),
    ("apic", X86_64, 2),
    ("smptest", X86_64, 4),
    ("tsc", X86_64, 1),
    ("msr", X86_64, 1),
    ("memory", X86_64, 1),
    ("access_test", X86_64, 1),
];
/// What `isa-debug-exit` makes of a zero.
const PASSED: i32 = 1;
const LAST_POST_CODE: u8 = 0xff;
const SECONDS: &str = "30";
const QEMU: &str = "qemu-system-x86_64 -accel tcg -cpu max -m 256 -nodefaults -no-reboot \
    -serial stdio -display none -device pc-testdev -device isa-debug-exit,iobase=0xf4,iosize=4";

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

struct Verdict {
    /// Whether the program ran to its end without a failure.
    is_clean: bool,
    /// The words for a cell of the table.
    cell: String,
}

/// A program, and the commands that run it.
struct Row {
    name: String,
    judge: fn(&mut Command) -> Result<Verdict>,
    ours: Command,
    qemu: Command,
}

fn limited() -> Command {
    let mut command = Command::new("timeout");
    command.arg(SECONDS);
    command.stdin(Stdio::null()).stderr(Stdio::null());
    command
}

fn ours(vmm: &Path, option: &str, image: &Path) -> Command {
    let mut command = limited();
    command.arg(vmm);
    command.args(["--accel", "soft", "--test-devices", "--mem", "256M"]);
    command.arg(option).arg(image);
    command
}

fn qemu(option: &str, image: &Path) -> Command {
    let mut command = limited();
    command.args(QEMU.split_whitespace()).arg(option).arg(image);
    command
}

/// Judges one of kvm-unit-tests' programs by its log and its exit status.
fn judge_log(command: &mut Command) -> Result<Verdict> {
    let output = command.output();
    let output = output.map_err(|source| Error::start(command, source))?;
    let log = String::from_utf8_lossy(&output.stdout);
    let lines = |word: &'static str| log.lines().filter_map(move |line| line.strip_prefix(word));
    let passed = lines("PASS").count();
    let failed = lines("FAIL").count();
    let is_clean = output.status.code() == Some(PASSED) && failed == 0 && !log.is_empty();

    let mut cell = if passed == 0 && is_clean {
        "passes".into()
    } else {
        format!("{passed} passed")
    };
    if failed > 0 {
        cell += &format!(", **{failed} failed**");
    }
    for what in lines("SKIP:") {
        cell += &format!(", skipped \"{}\"", what.trim());
    }
    if !is_clean && !log.contains("SUMMARY") {
        cell += ", **did not end well**";
    }
    Ok(Verdict { is_clean, cell })
}

/// Judges test386.asm by its last POST code. It halts for good at its end or at its first failure.
fn judge_post_codes(command: &mut Command) -> Result<Verdict> {
    let child = command.stdout(Stdio::piped()).spawn();
    let mut child = child.map_err(|source| Error::start(command, source))?;
    let mut codes = child.stdout.take().expect("the output is piped");
    let mut code = [0];
    while code != [LAST_POST_CODE] {
        let Ok(1) = codes.read(&mut code) else { break };
    }
    // `timeout` passes the signal on.
    _ = kill_process(Pid::from_child(&child), Signal::TERM);
    _ = child.wait();

    let is_clean = code == [LAST_POST_CODE];
    let cell = if is_clean {
        "reaches its end".into()
    } else {
        format!("**stops at {:#x}**", code[0])
    };
    Ok(Verdict { is_clean, cell })
}

impl Suites {
    pub fn run(&self) -> Result {
        let vmm = release::given_or_built(self.vmm.as_deref())?;
        let mut failures = 0;
        println!("| Program | vmm | QEMU TCG |\n|---|---|---|");
        for mut row in self.rows(&vmm) {
            let ours = (row.judge)(&mut row.ours)?;
            if !ours.is_clean {
                failures += 1;
            }
            let qemus_cell = if self.no_qemu {
                String::new()
            } else {
                (row.judge)(&mut row.qemu)?.cell
            };
            println!("| {} | {} | {qemus_cell} |", row.name, ours.cell);
        }
        if failures > 0 {
            return Err(Error::Suites(failures));
        }
        Ok(())
    }

    fn rows(&self, vmm: &Path) -> Vec<Row> {
        // Without this, two programs assume extensions of KVM's.
        let script = "echo TEST_DEVICE=0 >environment";
        let environment = assets::cached("suites", script, &[]).join("environment");
        let mut rows = Vec::new();
        for &(program, build, cpus) in PROGRAMS {
            let directory = match build {
                X86_64 => &self.x86_64,
                I386 => &self.i386,
            };
            let image = directory.join(format!("x86/{program}.flat"));
            let mut row = Row {
                name: format!("`{program}`"),
                judge: judge_log,
                ours: ours(vmm, "--kernel", &image),
                qemu: qemu("-kernel", &image),
            };
            if cpus > 1 {
                row.name += &format!(", {cpus} vCPUs");
            }
            let cpus = cpus.to_string();
            row.ours.args(["--cpus", &cpus]);
            row.ours.arg("--initrd").arg(&environment);
            row.qemu.args(["-smp", &cpus]);
            row.qemu.arg("-initrd").arg(&environment);
            rows.push(row);
        }
        rows.push(Row {
            name: "test386.asm".into(),
            judge: judge_post_codes,
            ours: ours(vmm, "--firmware", &self.test386),
            qemu: qemu("-bios", &self.test386),
        });
        rows
    }
}
