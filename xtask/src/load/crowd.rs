//! Many machines at once.

use std::path::Path;
use std::time::{Duration, Instant};

use vmm_testkit::api::Value;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::{Usage, cpu_time};

use super::guest::{self, READY, record};

const IDLE: Duration = Duration::from_secs(10);
const MEMORY_SLACK_KIB: u64 = 1024;

pub fn run(vmm: &Path, directory: &Path, count: u16) {
    let (start, home) = (Instant::now(), |number: u16| {
        directory.join(number.to_string())
    });
    let start_one = |number| {
        guest::make_disk(&home(number), 1);
        let mut monitor = guest::launch(vmm, &home(number));
        guest::boot(&mut monitor, &[], "");
        monitor
    };
    let mut crowd: Vec<_> = (1..=count).map(start_one).collect();
    crowd
        .iter_mut()
        .for_each(|monitor| _ = monitor.process.expect(READY));
    println!(
        "{count} machines booted at once in {:.0?}.",
        start.elapsed()
    );
    (1..)
        .zip(&mut crowd)
        .for_each(|(number, monitor)| guest::write_record(&mut monitor.process, 0, number));

    let read = |monitor: &Monitor| {
        (
            Usage::of(monitor.process.id()),
            cpu_time(monitor.process.id()),
        )
    };
    let before: Vec<_> = crowd.iter().map(read).collect();
    std::thread::sleep(IDLE);
    let (mut memory, mut busy) = (0, Duration::ZERO);
    for ((before, spent), (after, total)) in before.into_iter().zip(crowd.iter().map(read)) {
        let is_flat = after.memory <= before.memory + MEMORY_SLACK_KIB
            && (after.threads, after.descriptors) == (before.threads, before.descriptors);
        assert!(is_flat, "an idle monitor went from {before:?} to {after:?}");
        (memory, busy) = (memory + after.memory, busy + (total - spent));
    }
    let (memory, busy) = (
        memory as f64 / 1024.0 / f64::from(count),
        busy.div_duration_f32(IDLE),
    );
    println!(
        "Idle, each has {memory:.1} MiB resident, and together they take {busy:.2} of a core."
    );

    for (number, mut monitor) in (1..).zip(crowd) {
        assert_eq!(
            monitor.api.call("GET", "/", &Value::Null)["state"],
            "Running"
        );
        assert_eq!(guest::read_record(&mut monitor.process, 0), record(number));
        guest::shut_down(monitor.process);
        assert_eq!(
            std::fs::read_to_string(home(number).join("disk")).unwrap(),
            record(number)
        );
    }
    println!("Each kept its own write, and ended with status 0.");
}
