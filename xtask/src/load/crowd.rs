//! Many machines at once.

use std::path::Path;
use std::time::{Duration, Instant};

use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::{Usage, cpu_time};

use super::guest::{self, READY, record};

const IDLE: Duration = Duration::from_secs(10);
const MEMORY_SLACK_KIB: u64 = 1024;

pub fn run(vmm: &Path, directory: &Path, count: u16) {
    let home = |number: u16| directory.join(number.to_string());
    let start = Instant::now();
    let mut crowd = Vec::new();
    for number in 1..=count {
        guest::make_disk(&home(number), 1);
        let mut monitor = guest::launch(vmm, &home(number));
        guest::boot(&mut monitor, &[], "");
        crowd.push(monitor);
    }
    for monitor in &mut crowd {
        monitor.process.expect(READY);
    }
    let elapsed = start.elapsed();
    println!("{count} machines booted at once in {elapsed:.0?}.");

    for (number, monitor) in (1..).zip(&mut crowd) {
        guest::write_record(&mut monitor.process, 0, number);
    }
    watch_idling(&crowd);
    for (number, mut monitor) in (1..).zip(crowd) {
        assert_eq!(monitor.api.get("/")["state"], "Running");
        assert_eq!(guest::read_record(&mut monitor.process, 0), record(number));
        guest::shut_down(monitor.process);
        let disk = std::fs::read_to_string(home(number).join("disk")).unwrap();
        assert_eq!(disk, record(number));
    }
    println!("Each kept its own write, and ended with status 0.");
}

struct Reading {
    usage: Usage,
    cpu_time: Duration,
}

impl Reading {
    fn of(monitor: &Monitor) -> Self {
        Self {
            usage: Usage::of(monitor.process.id()),
            cpu_time: cpu_time(monitor.process.id()),
        }
    }
}

fn watch_idling(crowd: &[Monitor]) {
    let first_readings: Vec<_> = crowd.iter().map(Reading::of).collect();
    std::thread::sleep(IDLE);
    let mut total_kib = 0;
    let mut busy = Duration::ZERO;
    for (monitor, first) in crowd.iter().zip(first_readings) {
        let last = Reading::of(monitor);
        let before = first.usage;
        let after = last.usage;
        let is_flat = after.memory <= before.memory + MEMORY_SLACK_KIB
            && after.threads == before.threads
            && after.descriptors == before.descriptors;
        assert!(is_flat, "an idle monitor went from {before:?} to {after:?}");
        total_kib += after.memory;
        busy += last.cpu_time - first.cpu_time;
    }
    let mib = total_kib as f64 / 1024.0 / crowd.len() as f64;
    let cores = busy.div_duration_f32(IDLE);
    println!("Idle, each has {mib:.1} MiB resident, and together they take {cores:.2} of a core.");
}
