//! A machine's counters, under the names that Firecracker's metrics have for them.

use vmm_machine::{DeviceCounters, ExitCounter, Machine};

use crate::metrics::Totals;

/// For each kind of device that the metrics show: our names of its counters, and Firecracker's.
const DEVICE_METRICS: &[(&str, &[(&str, &str)])] = &[
    (
        "block",
        &[
            ("reads", "read_count"),
            ("read_bytes", "read_bytes"),
            ("writes", "write_count"),
            ("write_bytes", "write_bytes"),
            ("flushes", "flush_count"),
            ("failures", "execute_fails"),
            ("throttled", "rate_limiter_throttled_events"),
        ],
    ),
    (
        "net",
        &[
            ("received_frames", "rx_packets_count"),
            ("received_bytes", "rx_bytes_count"),
            ("receive_failures", "rx_fails"),
            ("receive_throttled", "rx_rate_limiter_throttled"),
            ("transmitted_frames", "tx_packets_count"),
            ("transmitted_bytes", "tx_bytes_count"),
            ("transmit_failures", "tx_fails"),
            ("transmit_throttled", "tx_rate_limiter_throttled"),
        ],
    ),
    (
        "pmem",
        &[
            ("flushes", "queue_event_count"),
            ("failures", "event_fails"),
        ],
    ),
    (
        "vsock",
        &[
            ("received_packets", "rx_packets_count"),
            ("received_bytes", "rx_bytes_count"),
            ("transmitted_packets", "tx_packets_count"),
            ("transmitted_bytes", "tx_bytes_count"),
        ],
    ),
    (
        "entropy",
        &[
            ("requests", "entropy_event_count"),
            ("bytes", "entropy_bytes"),
            ("failures", "host_rng_fails"),
            ("throttled", "entropy_rate_limiter_throttled"),
        ],
    ),
    ("balloon", &[("released_bytes", "released_bytes")]),
];

/// The machine's counters since it began.
pub fn totals(machine: &Machine) -> Totals {
    let mut totals = Totals::default();
    let statistics = machine.statistics();
    for (name, counter) in [
        ("exit_io_in", ExitCounter::PortRead),
        ("exit_io_out", ExitCounter::PortWrite),
        ("exit_mmio_read", ExitCounter::MmioRead),
        ("exit_mmio_write", ExitCounter::MmioWrite),
    ] {
        totals.add("vcpu", name, statistics.exits(counter));
    }
    let rescues = statistics.rescues();
    totals.add("vcpu", "rescues", rescues.values().sum());
    for (mnemonic, count) in rescues {
        totals.add("rescues", &mnemonic, count);
    }

    // A device counts in the group of its kind and, if it has an ID, in a group of its own.
    for device in machine.device_counters() {
        add_device(&mut totals, device.kind, &device);
        if let Some(id) = &device.id {
            add_device(&mut totals, &format!("{}_{id}", device.kind), &device);
        }
    }
    totals
}

fn add_device(totals: &mut Totals, group: &str, device: &DeviceCounters) {
    let Some((_, names)) = DEVICE_METRICS.iter().find(|(kind, _)| *kind == device.kind) else {
        return;
    };
    totals.add(group, "needs_reset_count", device.faults);
    for counter in &device.counters {
        if let Some((_, name)) = names.iter().find(|(ours, _)| *ours == counter.name) {
            totals.add(group, name, counter.value);
        }
    }
}
