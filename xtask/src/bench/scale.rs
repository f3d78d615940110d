//! The same work at a usual size and at ten times that size, on the software engine.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use vmm_testkit::api::json;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Process, TempDir, assets, output, shell, tempdir};

use super::Options;
use crate::Result;

const FACTOR: u32 = 10;

/// What is measured, the usual amount, and the seconds that an amount takes.
type Case = (&'static str, u32, fn(&Bench, u32) -> f64);

const CASES: [Case; 7] = [
    ("RAM in MiB: boot and power off", 512, Bench::ram),
    (
        "RAM in MiB, a quarter of it used: save, and restore",
        128,
        Bench::snapshot,
    ),
    ("Drives: boot, read each, and power off", 3, Bench::drives),
    (
        "A drive in MiB: boot, read all of it, and power off",
        64,
        Bench::drive_size,
    ),
    (
        "Files of 10 KiB in a gzip layer: `vmm run`, with the image not cached",
        2000,
        Bench::image,
    ),
    ("Output in MiB: `vmm run`", 16, Bench::output),
    (
        "Console output in KiB: boot, print, and power off",
        100,
        Bench::console,
    ),
];

struct Bench {
    vmm: PathBuf,
    kernel: PathBuf,
    directory: TempDir,
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

impl Bench {
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.vmm);
        command
            .current_dir(&self.directory)
            .env("VMM_CACHE", "cache")
            .env("VMM_ACCEL", "soft");
        command
            .env("VMM_KERNEL", &self.kernel)
            .args(arguments.split_whitespace());
        command
    }

    /// Runs a script of the host, unless `product` is there from an earlier round.
    fn make(&self, product: &str, script: &str) {
        if !self.directory.path().join(product).exists() {
            output(shell(script).current_dir(&self.directory));
        }
    }

    /// Times a whole run of the built-in shell, whose `script` must print `expected` bytes.
    fn boot(&self, arguments: &str, script: &str, expected: u64) -> f64 {
        seconds(|| {
            let finished = Process::run(
                self.command(arguments).arg("--kernel").arg(&self.kernel),
                script,
            );
            let printed = finished
                .expect_status(0)
                .stdout
                .bytes()
                .filter(|&byte| byte == b'#')
                .count();
            assert_eq!(printed as u64, expected, "{script}");
        })
    }

    fn ram(&self, mib: u32) -> f64 {
        self.boot(&format!("--mem {mib}M"), "echo '#'", 1)
    }

    fn snapshot(&self, mib: u32) -> f64 {
        let start = || Monitor::start(&mut self.command("--level Warning"), self.directory.path());
        let (mut first, initrd) = (start(), assets::shell_initrd());
        let source = json!({"kernel_image_path": self.kernel, "initrd_path": initrd, "boot_args": "console=ttyS0 quiet"});
        first.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": mib}));
        first.process.expect("shell is ready");
        let fill = format!(
            "yes | head -c 1048576 >/0; for n in $(seq {}); do cp /0 /$n; done; echo $?",
            mib / 4
        );
        assert_eq!(first.process.ask(&fill), "0");
        output(shell("rm -f a.state a.memory").current_dir(&self.directory));
        seconds(|| {
            first.save("a", "Full");
            let mut clone = start();
            clone.load("a", false);
            assert_eq!(clone.process.ask("head -n 1 /1"), "y");
        })
    }

    fn drives(&self, count: u32) -> f64 {
        self.make("small", "truncate -s 1M small");
        let arguments = "--disk small,ro ".repeat(count as usize) + "--enable-pci";
        self.boot(
            &arguments,
            "for disk in /dev/vd*; do cat $disk >/dev/null && echo '#'; done",
            count.into(),
        )
    }

    fn drive_size(&self, mib: u32) -> f64 {
        let disk = format!("disk{mib}");
        self.make(&disk, &format!("yes | head -c {mib}M >{disk}"));
        self.boot(
            &format!("--disk {disk},ro"),
            "dd if=/dev/vda of=/dev/null bs=1M 2>/dev/null && echo '#'",
            1,
        )
    }

    fn image(&self, files: u32) -> f64 {
        let script = format!(
            "mkdir files; head -c {}K /dev/urandom | od -An -vtx1 -w16 | head -c {}K | split -a 5 -b 10K - files/
            tar -cf layer files -C root bin; rm -r files
            umoci init --layout image{files}; umoci new --image image{files}:1
            umoci raw add-layer --image image{files}:1 layer; rm layer",
            4 * files,
            10 * files
        );
        self.make(&format!("image{files}"), &script);
        output(shell("rm -f cache/run/root-*").current_dir(&self.directory));
        let mut command = self.command(&format!(
            "run --image ./image{files}:1 -- busybox test -s files/aaaaa"
        ));
        seconds(|| _ = Process::run(&mut command, "").expect_status(0))
    }

    fn output(&self, mib: u32) -> f64 {
        let mut command = self.command(&format!(
            "run --rootfs root -- busybox dd if=/dev/zero bs=1M count={mib}"
        ));
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        seconds(|| {
            let mut child = command.spawn().unwrap();
            let size =
                std::io::copy(&mut child.stdout.take().unwrap(), &mut std::io::sink()).unwrap();
            assert!(
                child.wait().unwrap().success() && size == u64::from(mib) << 20,
                "{size} bytes came"
            );
        })
    }

    fn console(&self, kib: u32) -> f64 {
        let size = u64::from(kib) << 10;
        self.boot(
            "",
            &format!("head -c {size} /dev/zero | tr '\\0' '#'"),
            size,
        )
    }
}

pub fn run(options: &Options) -> Result {
    let find = |path: &Path| {
        path.canonicalize()
            .map_err(|error| format!("cannot use {}: {error}", path.display()))
    };
    let directory = tempdir().map_err(|error| format!("cannot make a directory: {error}"))?;
    let bench = Bench {
        vmm: find(&options.vmm()?)?,
        kernel: assets::small_kernel().join("vmlinux"),
        directory,
    };
    bench.make(
        "root",
        r#"mkdir -p root/bin; cp "$(command -v busybox)" root/bin"#,
    );
    println!(
        "| Median of {} | Amounts | Usual, s | Tenfold, s | Ratio |\n|---|---|---|---|---|",
        options.runs
    );
    let mut too_slow = Vec::new();
    for (name, usual, measure) in CASES {
        let amounts = [usual, FACTOR * usual];
        // The sizes take turns, after a round that warms caches.
        let rounds: Vec<_> = (0..=options.runs)
            .map(|_| amounts.map(|amount| measure(&bench, amount)))
            .collect();
        let [small, large] = [0, 1].map(|side| {
            let mut times: Vec<_> = rounds[1..].iter().map(|round| round[side]).collect();
            times.sort_by(f64::total_cmp);
            times[times.len() / 2]
        });
        println!(
            "| {name} | {usual}, {} | {small:.2} | {large:.2} | {:.1} |",
            amounts[1],
            large / small
        );
        too_slow.extend((large > f64::from(FACTOR) * small).then_some(name));
    }
    if too_slow.is_empty() {
        Ok(())
    } else {
        Err(format!("these grow faster than their size: {too_slow:?}"))
    }
}
