//! Damaged snapshots, and saves that fail or are killed.

use std::fs;
use std::path::Path;
use std::time::Duration;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::{Monitor, snapshot_files};
use vmm_testkit::namespace::isolated;
use vmm_testkit::{Engine, launched_by, output, run_in, shell, state_file, tempdir};

use super::ticker::{self, await_ticks};
use super::{command, restore, start};

/// A monitor whose guest is saved as `a` and runs on.
fn saved(guest: &Path, directory: &Path) -> Monitor {
    let mut monitor = start(Engine::Soft, directory);
    ticker::boot(&mut monitor, guest, 8);
    monitor.save("a", "Full");
    monitor.resume();
    await_ticks(&mut monitor, 3);
    monitor
}

#[test]
fn a_bad_file_is_refused_in_words_and_the_process_can_try_again() {
    const FIRECRACKERS_MAGIC: u64 = 0x0710_1984_8664_0000;
    let directory = tempdir().unwrap();
    let file = |name: &str| directory.path().join(name);
    drop(saved(&ticker::guest(), directory.path()));
    let good = fs::read(file("a.state")).unwrap();
    let patched = |offset: usize, byte| [&good[..offset], &[byte], &good[offset + 1..]].concat();
    let edited = |pointer: &str, value: Value| {
        let mut body = state_file::decode(&good);
        *body.pointer_mut(pointer).unwrap() = value;
        state_file::encode(&body)
    };
    let mut monitor = start(Engine::Soft, directory.path());
    let mut refusal = |more| {
        let body = snapshot_files("a", more);
        monitor.api.refusal("PUT", "/snapshot/load", &body)
    };
    for (bytes, cause) in [
        (Vec::new(), "it is empty"),
        (good[..10].into(), "truncated"),
        (good[..good.len() - 1].into(), "truncated"),
        (patched(100, b'#'), "checksum"),
        (patched(8, 2), "version 2"),
        (patched(15, 0xff), "truncated"),
        (patched(0, b'X'), "not a snapshot"),
        ([&good[..], b"more"].concat(), "too long"),
        ([&good[..], &vec![0; 65 << 20]].concat(), "too large"),
        (
            [&FIRECRACKERS_MAGIC.to_le_bytes()[..], &[0; 100]].concat(),
            "Firecracker",
        ),
        (edited("/vcpus", json!([])), "0 vCPUs"),
        (
            edited("/machine/memory", json!(1u64 << 60)),
            "MiB of memory",
        ),
        (edited("/tsc_khz", json!(0)), "malformed"),
        (edited("/chipset", json!(7)), "malformed"),
        (
            edited("/vcpus/0/cpuid/1/2/2", json!(1 << 3)),
            "needs MONITOR",
        ),
    ] {
        fs::write(file("bad"), bytes).unwrap();
        let message = refusal(json!({"snapshot_path": "bad"}));
        assert!(message.contains(cause), "{cause}: {message}");
    }
    fs::write(file("short"), [0; 4096]).unwrap();
    for (more, cause) in [
        (
            json!({"mem_file_path": "short"}),
            "memory file short: it has 4096 bytes",
        ),
        (json!({"mem_file_path": "missing"}), "no such file"),
        (json!({"mem_file_path": null}), "mem_backend"),
        (json!({"huge_pages": "2M"}), "Uffd"),
        (
            json!({"network_overrides": [{"iface_id": "eth9", "host_dev_name": "tap9"}]}),
            "eth9",
        ),
        (
            json!({"vsock_override": {"uds_path": "v"}}),
            "no vsock device",
        ),
    ] {
        let message = refusal(more);
        assert!(message.contains(cause), "{cause}: {message}");
    }
    monitor.load("a", false);
    await_ticks(&mut monitor, 3);
}

#[test]
fn a_state_that_no_load_would_accept_is_not_saved() {
    let directory = tempdir().unwrap();
    run_in(&directory, "truncate -s 1M disk; echo old >a.state");
    let mut monitor = Monitor::start(
        command(Engine::Soft).arg("--http-api-max-payload-size=70000000"),
        directory.path(),
    );
    let drive = json!({
        "drive_id": "a",
        "path_on_host": "disk",
        "is_root_device": false,
        "partuuid": "0".repeat(64 << 20),
    });
    assert_eq!(monitor.api.request("PUT", "/drives/a", &drive).0, 204);
    ticker::boot(&mut monitor, &ticker::guest(), 8);
    monitor.pause();
    let body = snapshot_files("a", json!({}));
    let message = monitor.api.refusal("PUT", "/snapshot/create", &body);
    assert!(message.contains("larger than 64 MiB"), "{message}");
    assert_eq!(
        run_in(&directory, "ls; cat a.state"),
        "a.state\ndisk\nold\n"
    );
    monitor.resume();
    await_ticks(&mut monitor, 3);
}

#[test]
fn a_save_syncs_the_disks_that_the_guest_can_write() {
    let directory = tempdir().unwrap();
    run_in(&directory, "truncate -s 2M written constant pmem");
    let strace = "strace -D -o trace -y -e trace=fdatasync";
    let mut command = launched_by(strace, &command(Engine::Soft));
    let mut monitor = Monitor::start(&mut command, directory.path());
    for (name, read_only) in [("written", false), ("constant", true)] {
        let drive = json!({
            "drive_id": name,
            "path_on_host": name,
            "is_root_device": false,
            "is_read_only": read_only,
        });
        monitor.api.put(&format!("/drives/{name}"), &drive);
    }
    let pmem = json!({"id": "p", "path_on_host": "pmem"});
    monitor.api.put("/pmem/p", &pmem);
    ticker::boot(&mut monitor, &ticker::guest(), 8);
    monitor.save("a", "Full");
    let trace = fs::read_to_string(directory.path().join("trace")).unwrap();
    assert!(trace.contains("/written>"), "{trace}");
    assert!(trace.contains("/pmem>"), "{trace}");
    assert!(!trace.contains("/constant>"), "{trace}");
}

/// The JSON pointers of a document's numbers, but for all those after an array's first two.
fn numbers(value: &Value, pointer: String) -> Vec<String> {
    match value {
        Value::Number(_) => vec![pointer],
        Value::Array(items) => {
            let count = if items.len() > 8 { 2 } else { items.len() };
            (0..count)
                .flat_map(|index| numbers(&items[index], format!("{pointer}/{index}")))
                .collect()
        }
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(key, value)| numbers(value, format!("{pointer}/{key}")))
            .collect(),
        _ => Vec::new(),
    }
}

/// A checksum guards against accidents only. The guest may crash, but the monitor may neither panic
/// nor hang.
#[test]
fn no_number_in_a_state_file_panics_the_monitor() {
    let directory = tempdir().unwrap();
    drop(saved(&ticker::guest(), directory.path()));
    let state = directory.path().join("a.state");
    let good = state_file::decode(&fs::read(&state).unwrap());
    let mut pointers = numbers(&good, String::new());
    pointers.retain(|pointer| !pointer.starts_with("/vcpus/1"));
    let load = snapshot_files("a", json!({"resume_vm": true}));
    for pointer in pointers {
        let mut monitor = start(Engine::Soft, directory.path());
        // The largest value of the field's type is the first that is not refused.
        for value in [u64::MAX, u32::MAX.into(), u16::MAX.into(), u8::MAX.into()] {
            let mut body = good.clone();
            *body.pointer_mut(&pointer).unwrap() = value.into();
            fs::write(&state, state_file::encode(&body)).unwrap();
            let (status, _) = monitor.api.request("PUT", "/snapshot/load", &load);
            if status == 204 {
                std::thread::sleep(Duration::from_millis(10));
                break;
            }
        }
        monitor.process.terminate();
        let finished = monitor.process.finish();
        let is_orderly =
            matches!(finished.code, Some(0 | 1)) || finished.signal == Some(libc::SIGTERM);
        assert!(is_orderly, "{pointer}: {finished}");
        let has_panicked = finished.stderr.contains("panicked");
        assert!(!has_panicked, "{pointer}: {finished}");
    }
}

#[test]
fn a_full_disk_leaves_the_old_snapshot_and_loses_no_dirty_page() {
    let guest = ticker::guest();
    isolated(|| {
        let directory = tempdir().unwrap();
        let run = |script: &str| run_in(&directory, script);
        output(shell(r#"mount -t tmpfs -o size=1M small "$1""#).arg(directory.path()));
        let mut monitor = saved(&guest, directory.path());
        let before = run("ls; cat a.* | sha256sum");
        monitor.pause();
        // With more and more room, the save fails in the memory file, then in the state file, and
        // then succeeds.
        run("cat /dev/zero >filler || true");
        let mut failures = 0;
        let save = snapshot_files("a", json!({"snapshot_type": "Diff"}));
        while let (400, fault) = monitor.api.request("PUT", "/snapshot/create", &save) {
            assert!(fault.to_string().contains("No space left"), "{fault}");
            assert_eq!(
                run("truncate -s -4096 filler; ls | grep -v filler; cat a.* | sha256sum"),
                before
            );
            failures += 1;
        }
        assert!(failures > 2);
        run("rm filler");
        monitor.save("full", "Full");
        run("cmp a.memory full.memory");
        monitor.resume();
        await_ticks(&mut monitor, 3);
        await_ticks(&mut restore(Engine::Soft, directory.path(), "a"), 3);
        output(shell(r#"umount -l "$1""#).arg(directory.path()));
    });
}

/// The guest stops if its registers and its memory are of different times.
#[test]
fn sigkill_at_any_step_of_a_save_leaves_the_old_snapshot_or_the_new() {
    let directory = tempdir().unwrap();
    let memory = || fs::read(directory.path().join("a.memory")).unwrap();
    drop(saved(&ticker::guest(), directory.path()));
    // The call that is killed, its number, and whether the memory file is the new one by then.
    for (call, nth, is_replaced) in [
        ("pwrite64", 1, false),
        ("fsync", 1, false),
        ("fsync", 2, false),
        ("rename", 1, false),
        ("rename", 2, false),
        ("fsync", 5, true),
        ("ftruncate", 4, true),
        ("rename", 2, false),
        ("fsync", 6, true),
    ] {
        let old = memory();
        let strace = format!("strace -o /dev/null -e inject={call}:signal=KILL:when={nth}");
        let mut command = launched_by(&strace, &command(Engine::Soft));
        let mut monitor = Monitor::start(&mut command, directory.path());
        monitor.load("a", true);
        await_ticks(&mut monitor, 4);
        monitor.pause();
        let save = snapshot_files("a", json!({"snapshot_type": "Diff"}));
        monitor.api.send("PUT", "/snapshot/create", &save);
        let finished = monitor.process.finish();
        assert_eq!(finished.signal, Some(libc::SIGKILL), "{call} {nth}");
        assert_eq!(memory() != old, is_replaced, "{call} {nth}");
    }
    await_ticks(&mut restore(Engine::Soft, directory.path(), "a"), 4);
}
