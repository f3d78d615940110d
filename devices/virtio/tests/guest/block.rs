//! The block device's requests.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, Transport};
use vmm_virtio::Model;
use vmm_virtio::block::{Block, BlockOptions};

use crate::host::{ImageFile, pattern};

// The types of request, and the statuses (5.2.6).
pub const READ: u64 = 0;
const WRITE: u64 = 1;
const FLUSH: u64 = 4;
const GET_ID: u64 = 8;
const DISCARD: u64 = 11;
const OK: u8 = 0;
const IOERR: u8 = 1;
const UNSUPP: u8 = 2;

pub fn header(kind: u64, sector: u64) -> Vec<u8> {
    [kind, sector].map(u64::to_le_bytes).concat()
}

/// What follows the header of a discard.
fn segment(sector: u64, count: u64) -> Vec<u8> {
    [sector, count].map(u64::to_le_bytes).concat()
}

pub fn writable_disk(image: &ImageFile) -> Block {
    image.disk(BlockOptions {
        flush: true,
        serial: "id".into(),
        ..BlockOptions::default()
    })
}

pub fn read_only_disk(image: &ImageFile) -> Block {
    image.disk(BlockOptions {
        read_only: true,
        flush: true,
        ..BlockOptions::default()
    })
}

/// Makes a request that has only a status for its answer.
#[track_caller]
fn status_of(driver: &mut Driver<Block>, kind: u64, sector: u64, data: &[u8]) -> u8 {
    driver.call(0, &[Out(&header(kind, sector)), Out(data), In(1)])[0]
}

#[test]
fn a_disk_moves_bytes_however_the_request_is_split() {
    for transport in Transport::BOTH {
        let image = ImageFile::with(&vec![0xaa; 1 << 20]);
        let data = pattern(1024);
        let mut driver = Driver::start(writable_disk(&image), transport);
        let write = [header(WRITE, 3), data.clone()].concat();
        let parts = [
            Out(&write[..5]),
            Out(&write[5..700]),
            Out(&write[700..]),
            In(1),
        ];
        assert_eq!(driver.call(0, &parts), [OK]);
        driver.await_interrupt();
        assert_eq!(
            image.contents()[1535..2561],
            [&[0xaa], &data[..], &[0xaa]].concat()
        );
        let read = driver.call(0, &[Out(&header(READ, 3)), In(7), In(1018)]);
        assert_eq!(read, [&data[..], &[OK]].concat());
        assert_eq!(driver.call(0, &[Out(&header(FLUSH, 0)), In(1)]), [OK]);
        let serial = driver.call(0, &[Out(&header(GET_ID, 0)), In(20), In(1)]);
        assert_eq!(serial[..3], *b"id\0");

        let allocated = || image.path().metadata().unwrap().blocks();
        let before = allocated();
        assert_eq!(status_of(&mut driver, DISCARD, 0, &segment(1024, 1024)), OK);
        assert_eq!(before - allocated(), 1024);

        // Only an interrupt that comes after this counts.
        driver.rig.vectors();
        let file = File::options().write(true).open(image.path()).unwrap();
        file.set_len(2 << 20).unwrap();
        driver.device.replace_image(image.open());
        driver.await_interrupt();
        assert_eq!(driver.config(0, 8), 4096);
    }
}

#[test]
fn a_disk_answers_bad_requests_with_an_error_and_changes_nothing() {
    let image = ImageFile::with(&[7; 4096 + 100]);
    let sector = [0; 512];
    let mut driver = Driver::start(writable_disk(&image), Transport::Mmio);
    for (kind, at, data, status) in [
        (WRITE, 8, &sector[..], IOERR),
        (WRITE, u64::MAX, &sector, IOERR),
        (WRITE, 0, &sector[..100], IOERR),
        (DISCARD, 0, &segment(7, 2), IOERR),
        (99, 0, &sector, UNSUPP),
    ] {
        assert_eq!(
            status_of(&mut driver, kind, at, data),
            status,
            "{kind} at {at}"
        );
    }
    let mut driver = Driver::start(read_only_disk(&image), Transport::Mmio);
    assert_eq!(status_of(&mut driver, WRITE, 0, &sector), IOERR);
    assert_eq!(status_of(&mut driver, DISCARD, 0, &segment(0, 8)), IOERR);
    assert_eq!(image.contents(), [7; 4096 + 100]);
}

#[test]
fn a_disk_counts_what_it_has_done() {
    let image = ImageFile::with(&[0; 4096]);
    let mut driver = Driver::start(writable_disk(&image), Transport::Mmio);
    driver.call(0, &[Out(&header(READ, 0)), In(1024), In(1)]);
    status_of(&mut driver, WRITE, 0, &[1; 512]);
    status_of(&mut driver, WRITE, 1, &[1; 1536]);
    status_of(&mut driver, WRITE, 8, &[1; 512]);
    driver.device.model.sync().unwrap();
    let counters = driver.device.model.counters();
    let counters: Vec<_> = counters.iter().map(|it| (it.name, it.value)).collect();
    let expected = [
        ("reads", 1),
        ("read_bytes", 1024),
        ("writes", 2),
        ("write_bytes", 2048),
        ("flushes", 1),
        ("failures", 1),
        ("throttled", 0),
    ];
    assert_eq!(counters, expected);
}

/// 5.2.6.2.
#[test]
fn a_write_is_stable_if_flushes_were_offered_and_declined() {
    const FLUSH_FEATURE: u64 = 1 << 9;
    let image = ImageFile::with(&[0; 512]);
    for (flush, features, syncs) in [(true, 0, 1), (true, FLUSH_FEATURE, 0), (false, 0, 0)] {
        let disk = image.disk(BlockOptions {
            flush,
            ..BlockOptions::default()
        });
        let mut driver = Driver::start(disk, Transport::Mmio);
        driver.initialize_with(features);
        assert_eq!(status_of(&mut driver, WRITE, 0, &[1; 512]), OK);
        let flushes = driver.device.model.flushes.requests.load(SeqCst);
        assert_eq!(flushes, syncs, "{flush} {features}");
    }
}

/// 2.7.8.2.
#[test]
fn the_used_length_covers_only_what_was_written() {
    let image = ImageFile::with(&[7; 512]);
    let mut driver = Driver::start(image.disk(BlockOptions::default()), Transport::Mmio);
    for (sector, length) in [(0, 513), (1, 0)] {
        driver.submit(0, &[Out(&header(READ, sector)), In(512), In(1)]);
        assert_eq!(driver.used(0).len(), length);
    }
}
