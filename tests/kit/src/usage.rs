//! What a process holds of the host's, as `/proc` shows it.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::PATIENCE;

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

/// The names in a directory such as `fd` or `task`.
fn numbers_in(pid: u32, directory: &str) -> Vec<u64> {
    let entries = fs::read_dir(format!("/proc/{pid}/{directory}")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name());
    let numbers = names.map(|name| name.to_str().unwrap().parse().unwrap());
    numbers.collect()
}

fn memory_kib(pid: u32, key: &str) -> u64 {
    let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
    let (_, rest) = rollup.split_once(&format!("\n{key}:")).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// A line of a process's `smaps_rollup`, such as `Rss`.
pub fn memory_mib(pid: u32, key: &str) -> f64 {
    memory_kib(pid, key) as f64 / 1024.0
}

impl Usage {
    /// Takes a reading of a process.
    pub fn of(pid: u32) -> Self {
        Self {
            memory: memory_kib(pid, "Rss"),
            threads: numbers_in(pid, "task").len() as u64,
            descriptors: numbers_in(pid, "fd").len() as u64,
        }
    }

    /// Waits until the process holds no more threads and descriptors than at this reading.
    #[track_caller]
    pub fn await_return(self, pid: u32) {
        let deadline = Instant::now() + Duration::from_mins(1);
        loop {
            let now = Self::of(pid);
            if now.threads <= self.threads && now.descriptors <= self.descriptors {
                return;
            }
            assert!(Instant::now() < deadline, "{self:?} has grown to {now:?}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// The processor time that a process has used, in all its threads.
pub fn cpu_time(pid: u32) -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    // The places of `utime` and `stime` after the name, by proc_pid_stat(5).
    const USER: usize = 11;
    const SYSTEM: usize = 12;
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let (_, after_name) = status.rsplit_once(") ").unwrap();
    let fields: Vec<_> = after_name.split(' ').collect();
    let ticks = |index: usize| fields[index].parse::<u32>().unwrap();
    TICK * (ticks(USER) + ticks(SYSTEM))
}

/// Waits until a process takes no more than a tenth of a core, which one that spins never does.
#[track_caller]
pub fn await_rest(pid: u32) {
    const PERIOD: Duration = Duration::from_secs(1);
    let deadline = Instant::now() + PATIENCE;
    loop {
        let before = cpu_time(pid);
        std::thread::sleep(PERIOD);
        if cpu_time(pid) - before <= PERIOD / 10 {
            return;
        }
        assert!(Instant::now() < deadline, "the monitor spins");
    }
}

/// Lets a child open just `spare` more descriptors or, without a number, as many as this process
/// may.
pub fn limit_descriptors(pid: u32, spare: Option<usize>) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = match spare {
        Some(spare) => {
            // The limit is on a descriptor's number, and there may be gaps among those.
            let open = numbers_in(pid, "fd");
            let mut free = (0..).filter(|number| !open.contains(number));
            free.nth(spare)
        }
        None => maximum,
    };
    let pid = Pid::from_raw(pid.try_into().unwrap());
    prlimit(pid, Resource::Nofile, Rlimit { current, maximum }).unwrap();
}
