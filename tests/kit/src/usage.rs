//! What a process holds of the host's, as `/proc` shows it.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

/// One reading.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Resident memory in KiB, the guest's included.
    pub memory: u64,
    /// The number of threads.
    pub threads: u64,
    /// The number of open descriptors.
    pub descriptors: u64,
}

fn numbers_in(pid: u32, directory: &str) -> Vec<u64> {
    let entries = fs::read_dir(format!("/proc/{pid}/{directory}")).unwrap();
    entries
        .map(|entry| {
            entry
                .unwrap()
                .file_name()
                .to_str()
                .unwrap()
                .parse()
                .unwrap()
        })
        .collect()
}

impl Usage {
    /// Takes a reading of a process.
    pub fn of(pid: u32) -> Self {
        let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
        let memory = rollup.lines().find_map(|line| {
            line.strip_prefix("Rss:")?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        });
        let [threads, descriptors] =
            ["task", "fd"].map(|directory| numbers_in(pid, directory).len() as u64);
        Self {
            memory: memory.unwrap(),
            threads,
            descriptors,
        }
    }

    /// Waits until the process holds no more threads and descriptors than at this reading.
    #[track_caller]
    pub fn await_return(self, pid: u32) {
        for _ in 0..6000 {
            let now = Self::of(pid);
            if now.threads <= self.threads && now.descriptors <= self.descriptors {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("{self:?} has grown to {:?}", Self::of(pid));
    }
}

/// The processor time that a process has used.
pub fn cpu_time(pid: u32) -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = status.rsplit_once(") ").unwrap().1.split(' ');
    fields
        .skip(11)
        .take(2)
        .map(|ticks| TICK * ticks.parse().unwrap())
        .sum()
}

/// Waits until a process takes no more than a tenth of a core, which one that spins never does.
#[track_caller]
pub fn await_rest(pid: u32) {
    const PERIOD: Duration = Duration::from_secs(1);
    let rests = |_| {
        let before = cpu_time(pid);
        std::thread::sleep(PERIOD);
        cpu_time(pid) - before <= PERIOD / 10
    };
    assert!((0..300).any(rests), "the monitor spins");
}

/// Lets a child open just `spare` more descriptors or, without a number, as many as this process may.
pub fn limit_descriptors(pid: u32, spare: Option<usize>) {
    let (open, ours) = (numbers_in(pid, "fd"), getrlimit(Resource::Nofile));
    let limit = spare.and_then(|spare| (0..).filter(|number| !open.contains(number)).nth(spare));
    let limit = Rlimit {
        current: limit.or(ours.maximum),
        ..ours
    };
    prlimit(
        Pid::from_raw(pid.try_into().unwrap()),
        Resource::Nofile,
        limit,
    )
    .unwrap();
}
