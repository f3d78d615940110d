//! Snapshots of a small guest that is always in the middle of something: output, an exit, or a
//! wait for its timer.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};
use vmm_testkit::api::json;
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Engine, assets, on_every_engine, output, tempdir};

use super::{restore, start};

on_every_engine!(
    no_tick_is_lost_or_repeated,
    diffs_add_up_to_the_full_image,
    saving_over_the_base_spares_its_clones
);

pub fn guest() -> PathBuf {
    assets::guest("ticker", &[])
}

/// Starts the guest in a machine of `mib`.
pub fn boot(monitor: &mut Monitor, guest: &Path, mib: u32) {
    monitor.boot(
        &json!({"kernel_image_path": guest}),
        &json!({"vcpu_count": 2, "mem_size_mib": mib, "track_dirty_pages": true}),
    );
    await_ticks(monitor, 2);
}

/// Waits for more lines. The guest has checked its registers, its memory and a device once the
/// second has begun.
pub fn await_ticks(monitor: &mut Monitor, count: usize) {
    monitor.process.skip_output();
    for _ in 0..count {
        monitor.process.expect("tick");
    }
}

/// Checks that `console` counts up from zero, and returns how far.
pub fn check_count(console: &str) -> usize {
    let lines: Vec<_> = console.split_inclusive('\n').collect();
    for (number, line) in lines.iter().enumerate() {
        assert!(
            format!("tick {number:016x}\n").starts_with(line),
            "line {number} is {line:?}"
        );
    }
    lines.len()
}

fn no_tick_is_lost_or_repeated(engine: Engine) {
    let guests = [
        guest(),
        assets::guest("ticker", &["COUNTDOWN"]),
        assets::guest("ticker", &["PIT"]),
    ];
    engine.host(|| {
        for guest in &guests {
            cycle(engine, guest);
        }
    });
}

fn cycle(engine: Engine, guest: &Path) {
    const CYCLES: usize = 16;
    let directory = tempdir().unwrap();
    let mut console = String::new();
    let mut monitor = start(engine, directory.path());
    boot(&mut monitor, guest, 8);
    for cycle in 0..CYCLES {
        monitor.pause();
        monitor.resume();
        await_ticks(&mut monitor, 3);
        monitor.save("a", if cycle % 3 == 0 { "Full" } else { "Diff" });
        console += &monitor.process.kill().stdout;
        // Under KVM, every other cycle is on the software engine. Half of the others have no log of
        // written pages.
        let changes_engine = engine == Engine::Kvm && cycle % 2 == 0;
        let next_engine = if changes_engine { Engine::Soft } else { engine };
        let tracks_pages = cycle % 4 < 2;
        monitor = start(next_engine, directory.path());
        monitor.load("a", tracks_pages);
    }
    await_ticks(&mut monitor, 3);
    console += &monitor.process.kill().stdout;
    assert!(check_count(&console) > 2 * CYCLES);
}

/// The pages of a file that are neither holes nor zeros, by offset.
fn pages(path: &Path) -> BTreeMap<u64, Vec<u8>> {
    const PAGE_SIZE: usize = 4096;
    let file = File::open(path).unwrap();
    let mut pages = BTreeMap::new();
    let mut next = 0;
    while let Ok(offset) = seek(&file, SeekFrom::Data(next)) {
        let mut page = vec![0; PAGE_SIZE];
        file.read_exact_at(&mut page, offset).unwrap();
        if page != [0; PAGE_SIZE] {
            pages.insert(offset, page);
        }
        next = offset + PAGE_SIZE as u64;
    }
    pages
}

fn diffs_add_up_to_the_full_image(engine: Engine) {
    const HOLE: u64 = 3 << 30;
    const RESCUED_PAGE: u64 = 0x8d000;
    let guest = assets::guest("ticker", &["HIGH"]);
    engine.host(|| {
        let directory = tempdir().unwrap();
        let file = |name: &str| directory.path().join(name);
        let mut monitor = start(engine, directory.path());
        boot(&mut monitor, &guest, 4608);
        monitor.save("base", "Full");
        let metadata = file("base.memory").metadata().unwrap();
        assert_eq!(metadata.len(), 4608 << 20);
        assert!(metadata.blocks() * 512 < 4 << 20, "{metadata:?}");
        for name in ["first", "second"] {
            monitor.resume();
            await_ticks(&mut monitor, 4);
            monitor.save(name, "Diff");
        }
        monitor.save("none", "Diff");
        monitor.save("full", "Full");
        assert_eq!(pages(&file("none.memory")).len(), 0);

        let diff = pages(&file("second.memory"));
        assert!(diff.contains_key(&RESCUED_PAGE));
        assert!(diff.range(HOLE - (1 << 20)..HOLE).count() > 0);
        assert!(diff.range(HOLE..).count() > 0);
        let mut merge = crate::program();
        merge.args("merge-snapshots base.memory first.memory second.memory".split(' '));
        output(merge.current_dir(&directory));
        assert!(pages(&file("base.memory")) == pages(&file("full.memory")));
        std::fs::rename(file("second.state"), file("base.state")).unwrap();
        await_ticks(&mut restore(engine, directory.path(), "base"), 3);
    });
}

fn saving_over_the_base_spares_its_clones(engine: Engine) {
    let guest = guest();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut first = start(engine, directory.path());
        boot(&mut first, &guest, 8);
        first.save("a", "Full");
        // This clone has touched none of its pages when the file changes.
        let mut idle = start(engine, directory.path());
        idle.load_with("a", json!({}));
        assert_eq!(idle.api.get("/")["state"], "Paused");
        assert_eq!(idle.api.get("/machine-config")["mem_size_mib"], 8);
        let mut busy = restore(engine, directory.path(), "a");
        for kind in ["Diff", "Full"] {
            await_ticks(&mut busy, 3);
            busy.save("a", kind);
            busy.resume();
            await_ticks(&mut restore(engine, directory.path(), "a"), 3);
        }
        idle.resume();
        await_ticks(&mut idle, 3);
        check_count(&(first.process.kill().stdout + &idle.process.kill().stdout));
    });
}
