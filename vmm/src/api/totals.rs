//! A machine's counters, under the names that Firecracker's metrics have for them.

use std::sync::atomic::{AtomicU64, Ordering};

use vmm_firecracker::metrics::Totals;

use crate::Machine;
use crate::engine::{Counter, STATISTICS};

/// Adds a device's counters to the group of its kind and, if it has an ID, to a group of its own.
fn add(
    totals: &mut Totals,
    kind: &str,
    id: Option<&str>,
    faults: u64,
    counters: &[(&str, &AtomicU64)],
) {
    for group in id
        .map(|id| format!("{kind}_{id}"))
        .as_deref()
        .into_iter()
        .chain([kind])
    {
        totals.add(group, "needs_reset_count", faults);
        counters
            .iter()
            .for_each(|(name, counter)| totals.add(group, name, counter.load(Ordering::Relaxed)));
    }
}

pub fn of(machine: &Machine) -> Totals {
    let (board, mut totals) = (&machine.board, Totals::default());
    for (name, counter) in [
        ("exit_io_in", Counter::PortRead),
        ("exit_io_out", Counter::PortWrite),
        ("exit_mmio_read", Counter::MmioRead),
        ("exit_mmio_write", Counter::MmioWrite),
    ] {
        totals.add("vcpu", name, STATISTICS.exits(counter));
    }
    let rescues = STATISTICS.rescues();
    totals.add("vcpu", "rescues", rescues.values().sum());
    rescues
        .iter()
        .for_each(|(mnemonic, &count)| totals.add("rescues", mnemonic, count));
    if let Some(metadata) = &machine.config.devices.metadata {
        metadata.service.counters().add_to(&mut totals);
    }

    for (id, device) in &board.drives {
        let block = &device.model;
        let counters = [
            ("read_count", &block.reads.requests),
            ("read_bytes", &block.reads.bytes),
            ("write_count", &block.writes.requests),
            ("write_bytes", &block.writes.bytes),
            ("flush_count", &block.flushes.requests),
            ("execute_fails", &block.reads.failures),
            ("execute_fails", &block.writes.failures),
            ("execute_fails", &block.flushes.failures),
            ("rate_limiter_throttled_events", &block.limiter.throttled),
        ];
        add(&mut totals, "block", Some(id), device.faults(), &counters);
    }
    for (id, device) in &board.nets {
        let net = &device.model;
        let counters = [
            ("rx_packets_count", &net.received.requests),
            ("rx_bytes_count", &net.received.bytes),
            ("rx_fails", &net.received.failures),
            ("rx_rate_limiter_throttled", &net.receive_limiter.throttled),
            ("tx_packets_count", &net.transmitted.requests),
            ("tx_bytes_count", &net.transmitted.bytes),
            ("tx_fails", &net.transmitted.failures),
            ("tx_rate_limiter_throttled", &net.transmit_limiter.throttled),
        ];
        add(&mut totals, "net", Some(id), device.faults(), &counters);
    }
    for (id, device) in &board.pmem {
        let flushes = &device.model.flushes;
        let counters = [
            ("queue_event_count", &flushes.requests),
            ("event_fails", &flushes.failures),
        ];
        add(&mut totals, "pmem", Some(id), device.faults(), &counters);
    }
    if let Some(device) = &board.vsock {
        let vsock = &device.model;
        let counters = [
            ("rx_packets_count", &vsock.received.requests),
            ("rx_bytes_count", &vsock.received.bytes),
            ("tx_packets_count", &vsock.transmitted.requests),
            ("tx_bytes_count", &vsock.transmitted.bytes),
        ];
        add(&mut totals, "vsock", None, device.faults(), &counters);
    }
    if let Some(device) = &board.entropy {
        let entropy = &device.model;
        let counters = [
            ("entropy_event_count", &entropy.traffic.requests),
            ("entropy_bytes", &entropy.traffic.bytes),
            ("host_rng_fails", &entropy.traffic.failures),
            ("entropy_rate_limiter_throttled", &entropy.limiter.throttled),
        ];
        add(&mut totals, "entropy", None, device.faults(), &counters);
    }
    if let Some(device) = &board.balloon {
        add(
            &mut totals,
            "balloon",
            None,
            device.faults(),
            &[("released_bytes", &device.model.released.bytes)],
        );
    }
    totals
}
