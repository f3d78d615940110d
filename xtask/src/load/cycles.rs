//! One machine after another, on the same disk, TAP device and vsock path.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Instant;

use vmm_testkit::api::json;
use vmm_testkit::usage::Usage;
use vmm_testkit::{net, output, shell};

use super::guest::{self, READY, record};

/// The other machines are restored from the last one that booted.
const BOOT_EVERY: u16 = 10;
const SIGKILL: i32 = 9;
const SIGTERM: i32 = 15;

pub fn run(vmm: &Path, directory: &Path, count: u16) {
    guest::make_disk(directory, count.into());
    // The monitor makes this TAP device itself, so each machine finds out whether the last has let go of it.
    let devices = [
        (
            "/network-interfaces/n",
            json!({"iface_id": "n", "host_dev_name": net::TAP}),
        ),
        ("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"})),
    ];
    let (start, mut holdings) = (Instant::now(), BTreeSet::new());
    for cycle in 0..count {
        let (mut monitor, boots) = (guest::launch(vmm, directory), cycle % BOOT_EVERY == 0);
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
            assert_eq!(
                guest::read_record(&mut process, last),
                record(cycle),
                "cycle {last}'s write is lost"
            );
        }
        guest::write_record(&mut process, cycle, cycle + 1);
        let usage = Usage::of(process.id());
        holdings.insert((boots, usage.threads, usage.descriptors));
        match cycle % 3 {
            0 => guest::shut_down(process),
            1 => {
                process.terminate();
                assert_eq!(process.finish().signal, Some(SIGTERM));
            }
            _ => {
                assert_eq!(process.kill().signal, Some(SIGKILL));
                fs::remove_file(directory.join("vsock")).unwrap();
            }
        }
    }
    assert!(
        fs::read_to_string(directory.join("disk")).unwrap()
            == (1..=count).map(record).collect::<String>()
    );
    assert_eq!(
        output(shell("ls; ip -o link | cut -d: -f2 | grep tap || :").current_dir(directory)),
        "a.memory\na.state\ndisk\n"
    );
    println!(
        "{count} cycles in {:.0?}, with no write lost and no file or interface left behind.",
        start.elapsed()
    );
    for (boots, kind) in [(true, "booted"), (false, "restored")] {
        let seen: Vec<_> = holdings
            .iter()
            .filter(|holding| holding.0 == boots)
            .map(|it| (it.1, it.2))
            .collect();
        assert!(
            seen.len() <= 1,
            "{kind} monitors differ in their threads and descriptors: {seen:?}"
        );
        for (threads, descriptors) in seen {
            println!("Every {kind} monitor had {threads} threads and {descriptors} descriptors.");
        }
    }
}
