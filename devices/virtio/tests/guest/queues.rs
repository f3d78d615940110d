//! The specification's demands on any device's queues, which Linux's drivers never put to the test.

use std::cell::Cell;

use vmm_memory::{Memory, RegionSpec};
use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{
    AVAILABLE_RING, Descriptor, Driver, INDEX, INDIRECT, MMIO, NEXT, RAM, Rig, Transport, WRITE,
    buffer, eventually, table,
};
use vmm_virtio::Limits;
use vmm_virtio::balloon::{Balloon, BalloonOptions};
use vmm_virtio::block::Block;
use vmm_virtio::entropy::Entropy;

use crate::block::{READ, header, read_only_disk};
use crate::host::ImageFile;

const QUEUE_SELECT: u64 = MMIO + 0x30;
const QUEUE_SIZE: u64 = MMIO + 0x38;
const QUEUE_READY: u64 = MMIO + 0x44;
const QUEUE_DEVICE: u64 = MMIO + 0xa0;

/// Checks that the device gives up on what it was just offered, and starts it again.
#[track_caller]
fn check_needs_reset(driver: &mut Driver<Block>, faults: u64, name: &str) {
    const NEEDS_RESET: u64 = 0x40;
    eventually(|| (driver.status() & NEEDS_RESET != 0).then_some(()));
    driver.await_interrupt();
    assert_eq!(driver.device.faults(), faults, "{name}");
    assert_eq!(driver.try_used(0), None, "{name}");
    driver.initialize();
}

#[test]
fn a_malformed_ring_makes_the_device_need_a_reset() {
    let image = ImageFile::with(&[7; 512]);
    let buffer = buffer(0, 0);
    // Each descriptor's address, size, flags and next index.
    let chains: [(&str, &[_]); 9] = [
        ("a loop", &[(buffer, 16, NEXT, 1), (buffer, 16, NEXT, 0)]),
        (
            "a next index beyond the table",
            &[(buffer, 16, NEXT, 1), (buffer, 1, WRITE | NEXT, 64)],
        ),
        (
            "an address outside RAM",
            &[(RAM, 16, NEXT, 1), (buffer, 1, WRITE, 0)],
        ),
        (
            "a buffer that runs out of RAM",
            &[(buffer, 16, NEXT, 1), (RAM - 8, 513, WRITE, 0)],
        ),
        (
            "an address that wraps",
            &[(u64::MAX - 3, 16, NEXT, 1), (buffer, 1, WRITE, 0)],
        ),
        (
            "a short header",
            &[(buffer, 15, NEXT, 1), (buffer, 1, WRITE, 0)],
        ),
        ("no status", &[(buffer, 16, 0, 0)]),
        (
            "an indirect table of a wrong length",
            &[(buffer, 17, INDIRECT, 0)],
        ),
        (
            "an indirect table in itself",
            &[(table(0), 16, INDIRECT, 0)],
        ),
    ];
    for transport in Transport::BOTH {
        let mut driver = Driver::start(read_only_disk(&image), transport);
        let mut faults = 0;
        for (name, descriptors) in chains {
            for (index, &(address, size, flags, next)) in (0..).zip(descriptors) {
                driver.describe(0, index, Descriptor::new(address, size, flags, next));
            }
            driver.offer(0, 0);
            faults += 1;
            check_needs_reset(&mut driver, faults, name);
        }
        driver.poke(table(0) + AVAILABLE_RING + INDEX, &256u16.to_le_bytes());
        driver.notify(0);
        check_needs_reset(&mut driver, faults + 1, "an index that leaps");
        assert_eq!(
            driver.call(0, &[Out(&header(READ, 0)), In(513)]),
            [&[7; 512][..], &[0]].concat()
        );
    }
}

/// 4.2.2.1 and 4.2.2.2.
#[test]
fn a_queue_that_is_not_ready_is_left_alone() {
    let mut driver = Driver::start(Balloon::new(BalloonOptions::default()), Transport::Mmio);
    let page = 0xf00u32.to_le_bytes();
    driver.call(0, &[Out(&page)]);
    driver.rig.write(QUEUE_SELECT, 4, 0);
    driver.rig.write(QUEUE_READY, 4, 0);
    assert_eq!(driver.rig.read(QUEUE_READY, 4), 0);
    driver.submit(0, &[Out(&page)]);
    // Saving ends the device's round, so the next answer comes from one that has looked at the
    // first queue.
    driver.bus.save();
    driver.call(1, &[Out(&page)]);
    assert_eq!(driver.try_used(0), None);
    driver.start_queue(0);
    driver.call(0, &[Out(&page)]);
}

#[test]
fn a_driver_that_keeps_failing_does_not_fill_the_log() {
    thread_local!(static LINES: Cell<u32> = const { Cell::new(0) });
    struct Counter;
    impl log::Log for Counter {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }

        fn log(&self, _: &log::Record) {
            LINES.set(LINES.get() + 1);
        }

        fn flush(&self) {}
    }
    log::set_logger(&Counter).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    let mut driver = Driver::start(Entropy::new(Limits::default()), Transport::Mmio);
    for _ in 0..100 {
        driver.initialize();
        for (register, value) in [(QUEUE_READY, 0), (QUEUE_SIZE, 3), (QUEUE_READY, 1)] {
            driver.rig.write(register, 4, value);
        }
    }
    assert_eq!(driver.device.faults(), 100);
    assert_eq!(LINES.get(), 10);
}

/// 2.7.4.1 lets a device limit a chain, and 5.4.6.2 lets it give less entropy than there is room
/// for.
#[test]
fn a_chain_and_an_answer_have_their_limits() {
    const TABLE: u64 = 0x80_0000;
    for (count, is_served) in [(1024u16, true), (1025, false)] {
        let mut driver = Driver::start(Entropy::new(Limits::default()), Transport::Mmio);
        for next in 1..=count {
            let flags = if next < count { WRITE | NEXT } else { WRITE };
            driver.describe_at(
                TABLE,
                next - 1,
                Descriptor::new(0x90_0000, 4096, flags, next),
            );
        }
        let table_size = 16 * u32::from(count);
        driver.describe(0, 0, Descriptor::new(TABLE, table_size, INDIRECT, 0));
        driver.offer(0, 0);
        let length = driver.used_unless_broken(0).map(|answer| answer.length);
        assert_eq!(length, is_served.then_some(64 << 10));
    }
}

/// Each page that a device changed in read-only pmem would take the host's memory, beyond the
/// guest's RAM.
#[test]
fn no_device_writes_to_read_only_memory() {
    let memory = Memory::new(vec![RegionSpec::ram(0, RAM), RegionSpec::rom(RAM, 4096)], 1).unwrap();
    let mut driver = Driver::attach(
        Rig::on(memory),
        Entropy::new(Limits::default()),
        Transport::Mmio,
    );
    driver.bus.resume();
    for (address, is_served) in [(RAM - 64, true), (RAM - 63, false), (RAM + 4032, false)] {
        driver.initialize();
        driver.describe(0, 0, Descriptor::new(address, 64, WRITE, 0));
        driver.offer(0, 0);
        driver.used_unless_broken(0);
        assert_eq!(driver.device.is_active(), is_served, "{address:#x}");
    }
    driver.initialize();
    for (register, value) in [(QUEUE_READY, 0), (QUEUE_DEVICE, RAM), (QUEUE_READY, 1)] {
        driver.rig.write(register, 4, value);
    }
    assert!(!driver.device.is_active());
    assert_eq!(driver.peek(RAM, 4096), [0; 4096]);
}
