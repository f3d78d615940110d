//! The same work at a usual size and at ten times that size, on the software engine.

use std::io;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use vmm_testkit::api::json;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Process, TempDir, assets, output, shell};

use super::compare::Samples;
use super::options::Options;
use crate::error::{Error, Result};
use crate::host;

const FACTOR: u32 = 10;

struct Case {
    name: &'static str,
    usual_amount: u32,
    /// The seconds that an amount takes.
    measure: fn(&Bench, u32) -> f64,
}

const CASES: [Case; 7] = [
    Case {
        name: "RAM in MiB: boot and power off",
        usual_amount: 512,
        measure: Bench::ram,
    },
    Case {
        name: "RAM in MiB, a quarter of it used: save, and restore",
        usual_amount: 128,
        measure: Bench::snapshot,
    },
    Case {
        name: "Drives: boot, read each, and power off",
        usual_amount: 3,
        measure: Bench::drives,
    },
    Case {
        name: "A drive in MiB: boot, read all of it, and power off",
        usual_amount: 64,
        measure: Bench::drive_size,
    },
    Case {
        name: "Files of 10 KiB in a gzip layer: `vmm run`, with the image not cached",
        usual_amount: 2000,
        measure: Bench::image,
    },
    Case {
        name: "Output in MiB: `vmm run`",
        usual_amount: 16,
        measure: Bench::output,
    },
    Case {
        name: "Console output in KiB: boot, print, and power off",
        usual_amount: 100,
        measure: Bench::console,
    },
];

/// One monitor, with a directory and a cache of its own.
struct Bench {
    vmm: PathBuf,
    kernel: PathBuf,
    directory: TempDir,
}

impl Bench {
    fn new(vmm: PathBuf) -> Result<Self> {
        let bench = Self {
            vmm,
            kernel: assets::small_kernel().join("vmlinux"),
            directory: host::temporary_directory()?,
        };
        bench.on_host(r#"mkdir -p root/bin; cp "$(command -v busybox)" root/bin"#);
        Ok(bench)
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.vmm);
        command.args(arguments.split_whitespace());
        command.current_dir(&self.directory);
        command.env("VMM_CACHE", "cache");
        command.env("VMM_ACCEL", "soft");
        command.env("VMM_KERNEL", &self.kernel);
        command
    }

    fn on_host(&self, script: &str) {
        output(shell(script).current_dir(&self.directory));
    }

    /// Runs a script of the host, unless `product` is there from an earlier round.
    fn make(&self, product: &str, script: &str) {
        if !self.directory.path().join(product).exists() {
            self.on_host(script);
        }
    }

    /// Times a whole run of the built-in shell, whose `script` must print so many `#`.
    fn boot(&self, arguments: &str, script: &str, marks: u32) -> f64 {
        let mut command = self.command(arguments);
        command.arg("--kernel").arg(&self.kernel);
        let start = Instant::now();
        let finished = Process::run(&mut command, script);
        finished.expect_status(0);
        let printed = finished.stdout.matches('#').count();
        assert_eq!(printed, marks as usize, "{script}");
        start.elapsed().as_secs_f64()
    }

    fn ram(&self, mib: u32) -> f64 {
        self.boot(&format!("--mem {mib}M"), "echo '#'", 1)
    }

    fn snapshot(&self, mib: u32) -> f64 {
        let launch = || Monitor::start(&mut self.command("--level Warning"), self.directory.path());
        let source = json!({
            "kernel_image_path": self.kernel,
            "initrd_path": assets::shell_initrd(),
            "boot_args": "console=ttyS0 quiet",
        });
        let mut first = launch();
        first.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": mib}));
        first.process.expect("shell is ready");
        let copies = mib / 4;
        let fill = format!(
            "yes | head -c 1048576 >/0; for n in $(seq {copies}); do cp /0 /$n; done; echo $?"
        );
        assert_eq!(first.process.ask(&fill), "0");
        self.on_host("rm -f a.state a.memory");

        let start = Instant::now();
        first.save("a", "Full");
        let mut clone = launch();
        clone.load("a", false);
        assert_eq!(clone.process.ask("head -n 1 /1"), "y");
        drop(clone);
        start.elapsed().as_secs_f64()
    }

    fn drives(&self, count: u32) -> f64 {
        self.make("small", "truncate -s 1M small");
        let arguments = "--disk small,ro ".repeat(count as usize) + "--enable-pci";
        let script = "for disk in /dev/vd*; do cat $disk >/dev/null && echo '#'; done";
        self.boot(&arguments, script, count)
    }

    fn drive_size(&self, mib: u32) -> f64 {
        let disk = format!("disk{mib}");
        self.make(&disk, &format!("yes | head -c {mib}M >{disk}"));
        let script = "dd if=/dev/vda of=/dev/null bs=1M 2>/dev/null && echo '#'";
        self.boot(&format!("--disk {disk},ro"), script, 1)
    }

    fn image(&self, files: u32) -> f64 {
        let image = format!("image{files}");
        // In hexadecimal, each random byte takes three.
        let random_kib = 4 * files;
        let text_kib = 10 * files;
        let script = format!(
            "mkdir files
            head -c {random_kib}K /dev/urandom | od -An -vtx1 -w16 | head -c {text_kib}K |
                split -a 5 -b 10K - files/
            tar -cf layer files -C root bin; rm -r files
            umoci init --layout {image}; umoci new --image {image}:1
            umoci raw add-layer --image {image}:1 layer; rm layer"
        );
        self.make(&image, &script);
        self.on_host("rm -f cache/run/root-*");

        let arguments = format!("run --image ./{image}:1 -- busybox test -s files/aaaaa");
        let mut command = self.command(&arguments);
        let start = Instant::now();
        Process::run(&mut command, "").expect_status(0);
        start.elapsed().as_secs_f64()
    }

    fn output(&self, mib: u32) -> f64 {
        let arguments = format!("run --rootfs root -- busybox dd if=/dev/zero bs=1M count={mib}");
        let mut command = self.command(&arguments);
        command.stdin(Stdio::null());
        command.stdout(Stdio::piped());
        command.stderr(Stdio::null());

        let start = Instant::now();
        let mut child = command.spawn().unwrap();
        let mut stdout = child.stdout.take().unwrap();
        let size = io::copy(&mut stdout, &mut io::sink()).unwrap();
        let status = child.wait().unwrap();
        assert!(status.success(), "it ended with {status}");
        assert_eq!(size, u64::from(mib) << 20);
        start.elapsed().as_secs_f64()
    }

    fn console(&self, kib: u32) -> f64 {
        let size = kib << 10;
        let script = format!("head -c {size} /dev/zero | tr '\\0' '#'");
        self.boot("", &script, size)
    }
}

/// The seconds that one monitor has taken for one case.
#[derive(Clone, Default)]
struct Times {
    usual: Samples,
    tenfold: Samples,
}

impl Case {
    /// The sizes and the monitors take turns, after a round that warms caches.
    fn time(&self, benches: &[Bench], runs: u16) -> Vec<Times> {
        let mut times = vec![Times::default(); benches.len()];
        for round in 0..=runs {
            for (bench, times) in benches.iter().zip(&mut times) {
                let usual = (self.measure)(bench, self.usual_amount);
                let tenfold = (self.measure)(bench, FACTOR * self.usual_amount);
                if round > 0 {
                    times.usual.add(usual);
                    times.tenfold.add(tenfold);
                }
            }
        }
        times
    }
}

pub fn run(options: &Options) -> Result {
    let runs = options.runs;
    let mut benches = vec![Bench::new(options.monitors.vmm()?)?];
    let mut head = format!("| Median of {runs} | Amounts | Usual, s | Tenfold, s | Ratio |");
    let mut rule = String::from("|---|---|---|---|---|");
    if let Some(baseline) = options.monitors.baseline()? {
        benches.push(Bench::new(baseline)?);
        head += " Baseline's usual, s | Baseline's tenfold, s | Baseline's ratio |";
        rule += "---|---|---|";
    }
    println!("{head}\n{rule}");

    let mut too_slow = Vec::new();
    for case in CASES {
        let times = case.time(&benches, runs);
        let amount = case.usual_amount;
        print!("| {} | {amount}, {} |", case.name, FACTOR * amount);
        for times in &times {
            let usual = times.usual.median();
            let tenfold = times.tenfold.median();
            print!(" {usual:.2} | {tenfold:.2} | {:.1} |", tenfold / usual);
        }
        println!();
        let ours = &times[0];
        if ours.tenfold.median() > f64::from(FACTOR) * ours.usual.median() {
            too_slow.push(case.name);
        }
    }
    if !too_slow.is_empty() {
        return Err(Error::Superlinear(too_slow));
    }
    Ok(())
}
