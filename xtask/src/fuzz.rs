//! Runs the fuzz targets in turn, each for the same time on the processor.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use vmm_testkit::assets::repository;
use vmm_testkit::namespace::unshared;

use crate::{Result, cargo, run};

const TRIPLE: &str = "x86_64-unknown-linux-gnu";
/// Linux counts processor time in these parts of a second.
const TICKS: u64 = 100;

#[derive(clap::Args)]
pub struct Fuzz {
    /// The targets, or else all
    targets: Vec<String>,
    /// The processor time for each
    #[arg(long, default_value_t = 600)]
    seconds: u64,
    /// A sanitizer for `cargo fuzz`, such as `address`, which needs `cargo +nightly xtask`
    #[arg(long, default_value = "none")]
    sanitizer: String,
}

impl Fuzz {
    pub fn run(mut self) -> Result {
        let home = repository().join("target/fuzz");
        if self.targets.is_empty() {
            let files = fs::read_dir(repository().join("fuzz/targets"))
                .map_err(|error| error.to_string())?;
            self.targets = files
                .flatten()
                .filter_map(|file| Some(file.path().file_stem()?.to_str()?.into()))
                .collect();
            self.targets.sort();
        }
        let mut failed = Vec::new();
        for name in &self.targets {
            let build = [
                "fuzz",
                "build",
                "--dev",
                "--codegen-units",
                "16",
                "--sanitizer",
                &self.sanitizer,
                name,
            ];
            run(cargo().args(build).arg("--target-dir").arg(&home))?;
            if !self
                .fuzz(name, &home)
                .map_err(|error| format!("cannot run the target {name}: {error}"))?
            {
                failed.push(home.join(name).display().to_string());
            }
        }
        if failed.is_empty() {
            Ok(())
        } else {
            Err(format!(
                "there are findings, with a log, in {}",
                failed.join(", ")
            ))
        }
    }

    /// Prints a line of figures. Returns false after a finding.
    fn fuzz(&self, name: &str, home: &Path) -> std::io::Result<bool> {
        let folder = home.join(name);
        fs::create_dir_all(folder.join("corpus"))?;
        let mut fuzzer = unshared(home.join(TRIPLE).join("debug").join(name));
        fuzzer.args([
            "corpus",
            "-max_len=1024",
            "-len_control=0",
            "-timeout=120",
            "-print_final_stats=1",
        ]);
        fuzzer.arg("-entropic_scale_per_exec_time=1");
        fuzzer
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(folder.join("log"))?);
        let (mut fuzzer, mut seconds) = (fuzzer.spawn()?, 0);
        while fuzzer.try_wait()?.is_none() {
            seconds = processor_seconds(&fuzzer).unwrap_or(seconds);
            if seconds >= self.seconds {
                // libFuzzer ends after the input at hand.
                std::process::Command::new("sh")
                    .args(["-c", &format!("kill -USR1 {}", fuzzer.id())])
                    .status()?;
                break;
            }
            std::thread::sleep(Duration::from_millis(500));
        }
        let (status, log) = (fuzzer.wait()?, fs::read(folder.join("log"))?);
        let log = String::from_utf8_lossy(&log);
        let last = |label| {
            log.rsplit_once(label)
                .and_then(|(_, rest)| rest.split_whitespace().next())
                .unwrap_or("?")
        };
        let (runs, edges) = (last("number_of_executed_units:"), last(" cov:"));
        let verdict = if status.success() {
            "no finding".into()
        } else {
            format!("A FINDING ({status})")
        };
        println!("{name}: {seconds} s, {runs} inputs, {edges} edges, {verdict}");
        Ok(status.success())
    }
}

/// The time of all its threads, in user and kernel mode.
fn processor_seconds(process: &Child) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.id())).ok()?;
    let ticks = stat
        .rsplit_once(") ")?
        .1
        .split(' ')
        .skip(11)
        .take(2)
        .map(|field| field.parse::<u64>().ok());
    Some(ticks.sum::<Option<u64>>()? / TICKS)
}
