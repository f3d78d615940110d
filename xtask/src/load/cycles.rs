//! One machine after another, on the same disk, TAP device and vsock path.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Instant;

use rustix::process::Signal;
use vmm_testkit::api::json;
use vmm_testkit::usage::Usage;
use vmm_testkit::{Process, net, output, shell};

use super::guest::{self, READY, record};

/// The other machines are restored from the last one that booted.
const BOOT_EVERY: u16 = 10;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Holdings {
    threads: u64,
    descriptors: u64,
}

pub fn run(vmm: &Path, directory: &Path, count: u16) {
    guest::make_disk(directory, count.into());
    // The monitor makes this TAP device itself, so each machine finds out whether the last has let
    // go of it.
    let devices = [
        (
            "/network-interfaces/n",
            json!({"iface_id": "n", "host_dev_name": net::TAP}),
        ),
        ("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"})),
    ];
    let start = Instant::now();
    let mut of_booted = BTreeSet::new();
    let mut of_restored = BTreeSet::new();
    for cycle in 0..count {
        let mut monitor = guest::launch(vmm, directory);
        let boots = cycle % BOOT_EVERY == 0;
        if boots {
            guest::boot(&mut monitor, &devices, "");
            monitor.process.expect(READY);
            monitor.save("a", "Full");
            monitor.resume();
        } else {
            monitor.load("a", false);
        }
        let mut process = monitor.process;
        if let Some(last) = cycle.checked_sub(1) {
            let found = guest::read_record(&mut process, last);
            assert_eq!(found, record(cycle), "cycle {last}'s write is lost");
        }
        guest::write_record(&mut process, cycle, cycle + 1);

        let usage = Usage::of(process.id());
        let seen = if boots {
            &mut of_booted
        } else {
            &mut of_restored
        };
        seen.insert(Holdings {
            threads: usage.threads,
            descriptors: usage.descriptors,
        });
        end(process, cycle, directory);
    }

    let records: String = (1..=count).map(record).collect();
    assert!(fs::read_to_string(directory.join("disk")).unwrap() == records);
    let list_files_and_taps = "ls; ip -o link | cut -d: -f2 | grep tap || :";
    let left = output(shell(list_files_and_taps).current_dir(directory));
    assert_eq!(left, "a.memory\na.state\ndisk\n");
    println!(
        "{count} cycles in {:.0?}, with no write lost and no file or interface left behind.",
        start.elapsed()
    );
    report("booted", &of_booted);
    report("restored", &of_restored);
}

/// Ends the monitor in each of three ways in turn.
fn end(process: Process, cycle: u16, directory: &Path) {
    match cycle % 3 {
        0 => guest::shut_down(process),
        1 => {
            process.terminate();
            assert_eq!(process.finish().signal, Some(Signal::TERM.as_raw()));
        }
        _ => {
            assert_eq!(process.kill().signal, Some(Signal::KILL.as_raw()));
            fs::remove_file(directory.join("vsock")).unwrap();
        }
    }
}

fn report(kind: &str, seen: &BTreeSet<Holdings>) {
    assert!(seen.len() <= 1, "{kind} monitors differ: {seen:?}");
    if let Some(holdings) = seen.first() {
        println!(
            "Every {kind} monitor had {} threads and {} descriptors.",
            holdings.threads, holdings.descriptors
        );
    }
}
