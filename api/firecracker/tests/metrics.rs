//! The metrics' file.

use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use serde_json::Value;
use vmm_firecracker::metrics::{Metrics, Totals};
use vmm_firecracker::types;

#[test]
fn a_fifo_that_is_not_read_blocks_nothing_tears_no_line_and_loses_no_count() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fifo");
    assert!(
        Command::new("mkfifo")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    let mut metrics = Metrics::default();
    metrics
        .configure(
            "vm7",
            &types::Metrics {
                metrics_path: path.clone(),
                emit_id: true,
                properties: None,
            },
        )
        .unwrap();
    let mut exits = 0;
    let mut write = || {
        exits += 3;
        let mut totals = Totals::default();
        totals.add("vcpu", "exit_io_in", exits);
        metrics.write(|| totals).is_ok()
    };
    let dropped = (0..100).filter(|_| !write()).count();
    assert!((1..100).contains(&dropped), "{dropped}");

    let mut reader = std::fs::File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
        .unwrap();
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap_err();
    assert!(write());
    reader.read_to_end(&mut bytes).unwrap_err();
    let lines: Vec<Value> = str::from_utf8(&bytes)
        .unwrap()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let sum = |group: &str, name: &str| {
        lines
            .iter()
            .map(|line| line[group][name].as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!(
        (
            sum("vcpu", "exit_io_in"),
            sum("logger", "missed_metrics_count")
        ),
        (303, dropped as u64)
    );
    assert!(lines.iter().all(|line| line["id"] == "vm7"));
}
