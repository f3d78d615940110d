//! Finds the code that a start runs, and writes the linker script that puts it side by side.
//!
//! Linux maps 64 KiB of a program around each page that is touched. A start runs a sixth of the
//! monitor's code, but in the compiler's order that is spread so evenly that nearly all of it
//! becomes resident.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use vmm_testkit::api::json;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{assets, output, shell, tempdir};

use crate::error::Result;
use crate::{host, release, setup};

#[derive(clap::Args)]
pub struct Order {
    /// The static monitor to watch, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
}

/// Code that a start runs, and not under Valgrind.
const UNSEEN: [&str; 5] = [
    // Valgrind cannot work under confinement. These are the crates' sections, and then their files.
    "*(.text.*vmm_confine* .text.*seccompiler* .text.*landlock*)",
    "*vmm_confine*(.text*) *seccompiler*(.text*) *landlock*(.text*)",
    // The C library picks among the variants of these by the processor.
    "*libc.a:*mem*-avx*(.text*) *libc.a:*mem*-evex*(.text*) *libc.a:strlen-*(.text*)",
    "*libc.a:str*cmp-evex*(.text*) *libc.a:str*chr*-evex*(.text*) *libc.a:strstr-*(.text*)",
    // Valgrind hides the vDSO, which these set up.
    "*libc.a:dl-object.o(.text*) *libc.a:dl-setup_hash.o(.text*)",
];

impl Order {
    pub fn run(self) -> Result {
        setup::install(&[setup::TESTS, setup::KERNEL, "binutils valgrind"])?;
        let vmm = release::given_or_built(self.vmm.as_deref())?;
        let members = members_of_libc();
        let symbols = Symbols::of(&vmm);
        let mut script =
            String::from("/* Written by `cargo xtask order`. */\nSECTIONS {\n.text.start : {\n");
        script += &format!("*crt*.o(.text)\n{}\n", UNSEEN.join("\n"));
        let mut placed = BTreeSet::new();
        for profile in profiles(&vmm) {
            let patterns: BTreeSet<_> = functions(&profile)
                .flat_map(|name| symbols.aliases(name))
                .filter_map(|name| pattern(name, &members))
                .collect();
            for pattern in patterns.difference(&placed) {
                script += &format!("{pattern}\n");
            }
            placed.extend(patterns);
        }
        script += "}\n} INSERT BEFORE .text;\n";
        host::write(&release::linker_script(), &script)
    }
}

/// Callgrind's reports of the usual starts on KVM, the most usual first.
fn profiles(vmm: &Path) -> [String; 3] {
    let directory = tempdir().unwrap();
    let watch = |arguments: &[&str], work: &dyn Fn(&mut Monitor)| {
        let mut command = Command::new("valgrind");
        command.args(["-q", "--tool=callgrind", "--callgrind-out-file=calls"]);
        command.args(["--demangle=no", "--compress-strings=no"]);
        command.arg(vmm).arg("--no-seccomp").args(arguments);
        command.env("VMM_ACCEL", "kvm");
        let mut monitor = Monitor::start(&mut command, directory.path());
        work(&mut monitor);
        monitor.process.terminate();
        monitor.process.finish();
        fs::read_to_string(directory.path().join("calls")).unwrap()
    };
    let config = json!({
        "boot-source": {"kernel_image_path": assets::small_kernel().join("bzImage")},
        "drives": [{"drive_id": "root", "path_on_host": "disk", "is_root_device": true}],
        "machine-config": {"vcpu_count": 2, "mem_size_mib": 128},
        "vsock": {"guest_cid": 3, "uds_path": "vsock"},
    });
    fs::write(directory.path().join("config"), config.to_string()).unwrap();
    fs::write(directory.path().join("disk"), [0; 4096]).unwrap();
    let with_devices = watch(
        &["--config-file", "config", "--level", "Info"],
        &|monitor| {
            monitor.api.get("/");
        },
    );
    let boot_and_save = watch(&[], &|monitor| {
        let source = json!({"kernel_image_path": assets::guest("echo", &[])});
        monitor.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 128}));
        monitor.process.expect(">");
        monitor.save("a", "Full");
    });
    let restore = watch(&[], &|monitor| {
        monitor.load("a", false);
        monitor.process.send("!\n");
        monitor.process.expect("!");
    });
    [with_devices, boot_and_save, restore]
}

fn functions(profile: &str) -> impl Iterator<Item = &str> {
    // Callgrind marks a recursive call with a quote and its depth.
    profile
        .lines()
        .filter_map(|line| line.strip_prefix("fn=")?.split('\'').next())
}

/// A program's symbols.
#[derive(Default)]
struct Symbols {
    addresses: HashMap<String, String>,
    names: HashMap<String, Vec<String>>,
}

impl Symbols {
    fn of(program: &Path) -> Self {
        let listing = output(Command::new("nm").arg("--defined-only").arg(program));
        let mut symbols = Self::default();
        for line in listing.lines() {
            let [address, _kind, name] = line.split(' ').collect::<Vec<_>>()[..] else {
                continue;
            };
            symbols.addresses.insert(name.into(), address.into());
            let names = symbols.names.entry(address.into()).or_default();
            names.push(name.into());
        }
        symbols
    }

    /// All names of a function. The compiler merges equal ones, and the section has any one's name.
    fn aliases(&self, name: &str) -> &[String] {
        match self.addresses.get(name) {
            Some(address) => &self.names[address],
            None => &[],
        }
    }
}

/// The object file that holds each function of the static C library.
fn members_of_libc() -> HashMap<String, String> {
    let symbols = output(&mut shell(
        "nm -A --defined-only --quiet \"$(cc -print-file-name=libc.a)\"",
    ));
    let entry = |line: &str| {
        let [place, "T" | "t" | "W" | "i", name] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some((name.to_owned(), place.split(':').nth(1)?.to_owned()))
    };
    symbols.lines().filter_map(entry).collect()
}

/// What finds a function's section, also after the hashes in its name have changed.
fn pattern(name: &str, members_of_libc: &HashMap<String, String>) -> Option<String> {
    let name = name.split(".llvm.").next()?;
    if name.starts_with("_ZN") {
        // Rust's legacy mangling ends with a hash.
        let (path, _hash) = name.rsplit_once("17h")?;
        return Some(format!("*(.text*.{path}17h*)"));
    }
    if name.starts_with("_R") {
        return Some(format!("*(.text*.{}*)", without_crate_hashes(name)));
    }
    match members_of_libc.get(name) {
        Some(member) => Some(format!("*libc.a:{member}(.text*)")),
        None => Some(format!("*(.text.{name})")),
    }
}

/// In Rust's mangling v0, a crate's hash stands between `Cs` and an underscore.
fn without_crate_hashes(name: &str) -> String {
    let mut parts = name.split("Cs");
    let mut pattern = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        pattern += &match part.split_once('_') {
            Some((_hash, rest)) => format!("Cs*_{rest}"),
            None => format!("Cs{part}"),
        };
    }
    pattern
}
