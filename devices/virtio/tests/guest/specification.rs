//! The specification's demands on a device that Linux's drivers never put to the test.

use std::cell::Cell;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering::SeqCst;

use vmm_memory::{Memory, RegionSpec};
use vmm_virtio::{balloon::*, block::*, entropy::*, image::*, net::*, *};

use vmm_rigs::devices::driver::Part::{In, Out};
use vmm_rigs::devices::driver::{Driver, INDIRECT, MMIO, NEXT, Scratch, WRITE};
use vmm_rigs::devices::rig::{RAM, Rig, eventually};

const QUEUE_SELECT: u64 = MMIO + 0x30;
const QUEUE_SIZE: u64 = MMIO + 0x38;
const QUEUE_READY: u64 = MMIO + 0x44;
const QUEUE_DEVICE: u64 = MMIO + 0xa0;

fn header(kind: u64, sector: u64) -> Vec<u8> {
    [kind, sector].map(u64::to_le_bytes).concat()
}

/// 5.2.6.2.
#[test]
fn a_write_is_stable_if_flushes_were_offered_and_declined() {
    const FLUSH: u64 = 1 << 9;
    let image = Scratch::with(&[0; 512]);
    for (flush, features, syncs) in [(true, 0, 1), (true, FLUSH, 0), (false, 0, 0)] {
        let disk = Block::new(
            Image::open(&image.0, false).unwrap(),
            BlockOptions {
                flush,
                ..Default::default()
            },
        );
        let mut driver = Driver::start(disk, false);
        driver.initialize_with(features);
        assert_eq!(
            driver.call(0, &[Out(&header(1, 0)), Out(&[1; 512]), In(1)]),
            [0]
        );
        assert_eq!(
            driver.device.model.flushes.requests.load(SeqCst),
            syncs,
            "{flush} {features}"
        );
    }
}

/// 2.7.8.2.
#[test]
fn the_used_length_covers_only_what_was_written() {
    let image = Scratch::with(&[7; 512]);
    let mut driver = Driver::start(
        Block::new(
            Image::open(&image.0, false).unwrap(),
            BlockOptions::default(),
        ),
        false,
    );
    for (sector, length) in [(0, 513), (1, 0)] {
        driver.submit(0, &[Out(&header(0, sector)), In(512), In(1)]);
        assert_eq!(driver.used(0).len(), length);
    }
}

/// 4.2.2.1 and 4.2.2.2.
#[test]
fn a_queue_that_is_not_ready_is_left_alone() {
    let mut driver = Driver::start(Balloon::new(BalloonOptions::default()), false);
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

/// A frame with virtio's header, `size` bytes long without it.
fn frame(gso_type: u8, ethertype: u16, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; 12 + size];
    bytes[1] = gso_type;
    bytes[24..26].copy_from_slice(&ethertype.to_be_bytes());
    bytes
}

/// Whether the driver gets this frame, and not the short one that follows it.
fn arrives(mtu: Option<u16>, features: u64, room: u32, sent: &[u8]) -> bool {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let mut driver = Driver::start(
        Net::on_socket(
            ours,
            NetOptions {
                mtu,
                ..Default::default()
            },
        )
        .unwrap(),
        false,
    );
    driver.initialize_with(features);
    driver.submit(0, &[In(room)]);
    let next = frame(0, 0x800, 60);
    _ = [sent, &next].map(|frame| theirs.send(frame).unwrap());
    let size = driver.used(0).len();
    assert!(
        [sent.len(), next.len()].contains(&size),
        "a frame of {} bytes is cut to {size}",
        sent.len()
    );
    assert_eq!(
        driver.device.model.received.failures.load(SeqCst),
        u64::from(size != sent.len())
    );
    size == sent.len()
}

#[test]
fn a_frame_arrives_whole_or_not_at_all() {
    const MERGED_BUFFERS: u64 = 1 << 15;
    for features in [0, MERGED_BUFFERS] {
        assert!(arrives(None, features, 2012, &frame(0, 0x800, 2000)));
        assert!(!arrives(None, features, 2012, &frame(0, 0x800, 2001)));
    }
}

/// 5.1.4.1.
#[test]
fn only_a_segmented_frame_exceeds_the_negotiated_mtu() {
    const MTU: u64 = 1 << 3;
    for (features, gso_type, ethertype, size, expected) in [
        (MTU, 0, 0x800, 1294, true),
        (MTU, 0, 0x800, 1295, false),
        (MTU, 0x80, 0x800, 1295, false),
        (MTU, 0, 0x8100, 1298, true),
        (MTU, 0, 0x8100, 1299, false),
        (MTU, 1, 0x800, 3000, true),
        (0, 0, 0x800, 3000, true),
    ] {
        let sent = frame(gso_type, ethertype, size);
        assert_eq!(
            arrives(Some(1280), features, 4096, &sent),
            expected,
            "{gso_type} {ethertype:#x} {size}"
        );
    }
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
    let mut driver = Driver::start(Entropy::new(Limits::default()), false);
    for _ in 0..100 {
        driver.initialize();
        for (register, value) in [(QUEUE_READY, 0), (QUEUE_SIZE, 3), (QUEUE_READY, 1)] {
            driver.rig.write(register, 4, value);
        }
    }
    assert_eq!((driver.device.faults(), LINES.get()), (100, 10));
}

/// 2.7.4.1 lets a device limit a chain, and 5.4.6.2 lets it give less entropy than there is room
/// for.
#[test]
fn a_chain_and_an_answer_have_their_limits() {
    const TABLE: u64 = 0x80_0000;
    for (count, is_served) in [(1024u16, true), (1025, false)] {
        let mut driver = Driver::start(Entropy::new(Limits::default()), false);
        for next in 1..=count {
            let flags = WRITE | if next < count { NEXT } else { 0 };
            let descriptor = [
                0x90_0000,
                u64::from(next) << 48 | u64::from(flags) << 32 | 4096,
            ];
            driver.poke(
                TABLE + 16 * u64::from(next - 1),
                descriptor.map(u64::to_le_bytes).as_flattened(),
            );
        }
        driver.describe(0, 0, (TABLE, 16 * u32::from(count), INDIRECT, 0));
        driver.offer(0, 0);
        let length = eventually(|| match driver.try_used(0) {
            None if driver.device.is_active() => None,
            used => Some(used.map(|(length, _)| length)),
        });
        assert_eq!(length, is_served.then_some(64 << 10));
    }
}

/// Each page that a device changed in read-only pmem would take the host's memory, beyond the
/// guest's RAM.
#[test]
fn no_device_writes_to_read_only_memory() {
    let memory = Memory::new(vec![RegionSpec::ram(0, RAM), RegionSpec::rom(RAM, 4096)], 1).unwrap();
    let mut driver = Driver::attach(Rig::on(memory), Entropy::new(Limits::default()), false);
    driver.bus.resume();
    for (address, is_served) in [(RAM - 64, true), (RAM - 63, false), (RAM + 4032, false)] {
        driver.initialize();
        driver.describe(0, 0, (address, 64, WRITE, 0));
        driver.offer(0, 0);
        eventually(|| (driver.try_used(0).is_some() || !driver.device.is_active()).then_some(()));
        assert_eq!(driver.device.is_active(), is_served, "{address:#x}");
    }
    driver.initialize();
    for (register, value) in [(QUEUE_READY, 0), (QUEUE_DEVICE, RAM), (QUEUE_READY, 1)] {
        driver.rig.write(register, 4, value);
    }
    assert!(!driver.device.is_active() && driver.peek(RAM, 4096) == [0; 4096]);
}
