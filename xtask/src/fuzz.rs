//! Runs the fuzz targets in turn, each for the same time on the processor.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::{Child, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use vmm_testkit::assets::repository;
use vmm_testkit::namespace::unshared;
use vmm_testkit::usage::cpu_time;

use crate::error::{Error, Result};
use crate::host::{cargo, run};
use crate::release::TARGET;

const LIBFUZZER_FLAGS: &str = "-max_len=1024 -len_control=0 -timeout=120 -print_final_stats=1 \
    -entropic_scale_per_exec_time=1";
const WATCH_PERIOD: Duration = Duration::from_millis(500);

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
            self.targets = all_targets()?;
        }
        let mut findings = Vec::new();
        for name in &self.targets {
            let mut build = cargo("fuzz build --dev --codegen-units 16");
            build.args(["--sanitizer", &self.sanitizer, name]);
            run(build.arg("--target-dir").arg(&home))?;

            let program = home.join(TARGET).join("debug").join(name);
            let folder = home.join(name);
            let status = self.fuzz(name, &program, &folder);
            if !status.map_err(Error::file("run", &program))?.success() {
                findings.push(folder);
            }
        }
        if !findings.is_empty() {
            return Err(Error::Findings(findings));
        }
        Ok(())
    }

    /// Runs one target in `folder`, and prints a line of figures.
    fn fuzz(&self, name: &str, program: &Path, folder: &Path) -> io::Result<ExitStatus> {
        fs::create_dir_all(folder.join("corpus"))?;
        let mut command = unshared(program);
        command.arg("corpus").args(LIBFUZZER_FLAGS.split(' '));
        command.current_dir(folder);
        command.stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(File::create(folder.join("log"))?);
        let mut fuzzer = command.spawn()?;
        let seconds = self.let_run(&mut fuzzer)?;
        let status = fuzzer.wait()?;

        let log = fs::read(folder.join("log"))?;
        let log = String::from_utf8_lossy(&log);
        let runs = last_figure(&log, "number_of_executed_units:").unwrap_or("?");
        let edges = last_figure(&log, " cov:").unwrap_or("?");
        let verdict = if status.success() {
            "no finding".into()
        } else {
            format!("A FINDING ({status})")
        };
        println!("{name}: {seconds} s, {runs} inputs, {edges} edges, {verdict}");
        Ok(status)
    }

    /// Waits until the fuzzer has ended or has had its time. Returns the seconds that it has had.
    fn let_run(&self, fuzzer: &mut Child) -> io::Result<u64> {
        let mut seconds = 0;
        while fuzzer.try_wait()?.is_none() {
            seconds = cpu_time(fuzzer.id()).as_secs();
            if seconds >= self.seconds {
                // libFuzzer ends after the input at hand.
                kill_process(Pid::from_child(fuzzer), Signal::USR1)?;
                break;
            }
            std::thread::sleep(WATCH_PERIOD);
        }
        Ok(seconds)
    }
}

fn all_targets() -> Result<Vec<String>> {
    let directory = repository().join("fuzz/targets");
    let files = fs::read_dir(&directory).map_err(Error::file("list", &directory))?;
    let stem = |file: fs::DirEntry| Some(file.path().file_stem()?.to_str()?.to_owned());
    let mut names: Vec<_> = files.flatten().filter_map(stem).collect();
    names.sort();
    Ok(names)
}

/// The word after the last `label` in libFuzzer's log.
fn last_figure<'a>(log: &'a str, label: &str) -> Option<&'a str> {
    let (_, rest) = log.rsplit_once(label)?;
    rest.split_whitespace().next()
}
