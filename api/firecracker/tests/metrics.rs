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
    let mkfifo = Command::new("mkfifo").arg(&path).status().unwrap();
    assert!(mkfifo.success());
    let config = types::Metrics {
        metrics_path: path.clone(),
        emit_id: true,
        properties: None,
    };
    let mut metrics = Metrics::default();
    metrics.configure("vm7", &config).unwrap();
    let mut exits = 0;
    let mut write = || {
        exits += 3;
        let mut totals = Totals::default();
        totals.add("vcpu", "exit_io_in", exits);
        metrics.write(|| totals)
    };
    let mut dropped = 0;
    for _ in 0..100 {
        if write().is_err() {
            dropped += 1;
        }
    }
    assert!((1..100).contains(&dropped), "{dropped}");

    let mut reader = std::fs::File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
        .unwrap();
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap_err();
    write().unwrap();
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
    assert_eq!(sum("vcpu", "exit_io_in"), 303);
    assert_eq!(sum("logger", "missed_metrics_count"), dropped);
    assert!(lines.iter().all(|line| line["id"] == "vm7"));
}
