//! The virtio devices' requests, limits and saved state, over both transports.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use vmm_virtio::{
    balloon::*, block::*, entropy::*, hotplug::*, image::*, net::*, pmem::*, vsock::*, *,
};

use vmm_rigs::devices::driver::Part::{In, Out};
use vmm_rigs::devices::driver::{Driver, INDIRECT, NEXT, Scratch, WRITE, table};
use vmm_rigs::devices::rig::{MS, RAM, Rig, eventually};

const TRANSPORTS: [bool; 2] = [false, true];

fn header(kind: u64, sector: u64) -> Vec<u8> {
    [kind, sector].map(u64::to_le_bytes).concat()
}

fn disk(image: &Scratch, read_only: bool) -> Block {
    Block::new(
        Image::open(&image.0, false).unwrap(),
        BlockOptions {
            read_only,
            flush: true,
            serial: "id".into(),
            ..Default::default()
        },
    )
}

fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251) as u8).collect()
}

#[test]
fn a_disk_moves_bytes_however_the_request_is_split() {
    for pci in TRANSPORTS {
        let (image, data) = (Scratch::with(&vec![0xaa; 1 << 20]), pattern(1024));
        let mut driver = Driver::start(disk(&image, false), pci);
        let write = [header(1, 3), data.clone()].concat();
        assert_eq!(
            driver.call(
                0,
                &[
                    Out(&write[..5]),
                    Out(&write[5..700]),
                    Out(&write[700..]),
                    In(1)
                ]
            ),
            [0]
        );
        driver.await_interrupt();
        assert_eq!(
            std::fs::read(&image.0).unwrap()[1535..2561],
            [&[0xaa], &data[..], &[0xaa]].concat()
        );
        assert_eq!(
            driver.call(0, &[Out(&header(0, 3)), In(7), In(1018)]),
            [&data[..], &[0]].concat()
        );
        assert_eq!(driver.call(0, &[Out(&header(4, 0)), In(1)]), [0]);
        assert_eq!(
            driver.call(0, &[Out(&header(8, 0)), In(20), In(1)])[..3],
            *b"id\0"
        );

        let allocated = || std::fs::metadata(&image.0).unwrap().blocks();
        let before = allocated();
        assert_eq!(
            driver.call(0, &[Out(&header(11, 0)), Out(&header(1024, 1024)), In(1)]),
            [0]
        );
        assert_eq!(before - allocated(), 1024);

        driver.rig.vectors();
        std::fs::File::options()
            .write(true)
            .open(&image.0)
            .unwrap()
            .set_len(2 << 20)
            .unwrap();
        driver
            .device
            .replace_image(Image::open(&image.0, false).unwrap());
        driver.await_interrupt();
        assert_eq!(driver.config(0, 8), 4096);
    }
}

#[test]
fn a_disk_answers_bad_requests_with_an_error_and_changes_nothing() {
    let (image, sector) = (Scratch::with(&[7; 4096 + 100]), [0; 512]);
    let mut driver = Driver::start(disk(&image, false), false);
    for (kind, at, data, status) in [
        (1, 8, &sector[..], 1),
        (1, u64::MAX, &sector, 1),
        (1, 0, &sector[..100], 1),
        (11, 0, &header(7, 2), 1),
        (99, 0, &sector, 2),
    ] {
        assert_eq!(
            driver.call(0, &[Out(&header(kind, at)), Out(data), In(1)]),
            [status],
            "{kind} at {at}"
        );
    }
    let mut driver = Driver::start(disk(&image, true), false);
    assert_eq!(
        driver.call(0, &[Out(&header(1, 0)), Out(&sector), In(1)]),
        [1]
    );
    assert_eq!(
        driver.call(0, &[Out(&header(11, 0)), Out(&header(0, 8)), In(1)]),
        [1]
    );
    assert_eq!(std::fs::read(&image.0).unwrap(), [7; 4096 + 100]);
}

#[test]
fn a_malformed_ring_makes_the_device_need_a_reset() {
    let (image, buffer) = (Scratch::with(&[7; 512]), table(0) + 0x4000);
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
    for pci in TRANSPORTS {
        let mut driver = Driver::start(disk(&image, true), pci);
        for (case, (name, descriptors)) in
            (1..).zip(chains.into_iter().chain([("an index that leaps", &[][..])]))
        {
            (0..)
                .zip(descriptors)
                .for_each(|(index, &descriptor)| driver.describe(0, index, descriptor));
            if descriptors.is_empty() {
                driver.poke(table(0) + 0x1002, &[0, 1]);
                driver.notify(0);
            } else {
                driver.offer(0, 0);
            }
            eventually(|| (driver.status() & 0x40 != 0).then_some(()));
            driver.await_interrupt();
            assert_eq!(
                (driver.device.faults(), driver.try_used(0)),
                (case, None),
                "{name}"
            );
            driver.initialize();
        }
        assert_eq!(
            driver.call(0, &[Out(&header(0, 0)), In(513)]),
            [&[7; 512][..], &[0]].concat()
        );
    }
}

/// The one test that every kind gets: a request that is notified but not served before a save is
/// served after it.
fn round_trip<M: Model>(
    model: impl Fn() -> M,
    queue: usize,
    request: &[vmm_rigs::devices::driver::Part],
) {
    for pci in TRANSPORTS {
        let mut driver = Driver::start(model(), pci);
        driver.call(queue, request);
        driver.bus.pause();
        driver.bus.save();
        driver.submit(queue, request);
        let mut twin = driver.reborn(model());
        twin.used(queue);
        twin.await_interrupt();
        twin.bus.save();
        assert_eq!(
            (twin.try_used(queue), twin.status()),
            (None, 15),
            "{}",
            twin.device.model.name()
        );
        assert_eq!(twin.device.model.config(), driver.device.model.config());
    }
}

#[test]
fn every_device_survives_a_save_and_restore() {
    let image = Scratch::with(&[1; 4096]);
    round_trip(|| disk(&image, false), 0, &[Out(&header(0, 1)), In(513)]);
    round_trip(
        || Net::on_socket(UnixDatagram::pair().unwrap().0, NetOptions::default()).unwrap(),
        1,
        &[Out(&[0; 72])],
    );
    round_trip(|| Vsock::new(3, None).unwrap(), 1, &[Out(&[0; 44])]);
    let host = crate::share::Host::new();
    round_trip(|| host.share(false), 1, &[Out(&[0; 40]), In(16)]);
    round_trip(|| Entropy::new(Limits::default()), 0, &[In(16)]);
    round_trip(
        || Balloon::new(BalloonOptions::default()),
        0,
        &[Out(&0xf00u32.to_le_bytes())],
    );
    round_trip(
        || {
            Pmem::new(
                PmemFile::new(Image::open(&image.0, false).unwrap(), false).unwrap(),
                1 << 32,
                Limits::default(),
            )
        },
        0,
        &[Out(&[0; 4]), In(4)],
    );
    round_trip(
        || Hotplug::new(1 << 32..1 << 33, 2 << 20),
        0,
        &[Out(&[3; 24]), In(10)],
    );
}

/// A disk whose requests take for as long as the test holds the lock.
struct SlowDisk(Block, std::sync::Arc<parking_lot::Mutex<()>>, AtomicBool);

impl Model for SlowDisk {
    fn kind(&self) -> u32 {
        self.0.kind()
    }

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn features(&self) -> u64 {
        self.0.features()
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        self.0.config()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(chain) = session.pop(0)? {
            self.2.store(true, SeqCst);
            drop(self.1.lock());
            session.complete(0, chain.head, 0)?;
        }
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        self.0.counters()
    }
    fn save(&self) -> ModelState {
        self.0.save()
    }
    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        self.0.restore(state)
    }
}

#[test]
fn a_slow_disk_holds_up_neither_its_registers_nor_a_pause() {
    let (image, gate) = (Scratch::with(&[0; 1024]), std::sync::Arc::default());
    for pci in TRANSPORTS {
        let mut driver = Driver::start(
            SlowDisk(
                disk(&image, true),
                std::sync::Arc::clone(&gate),
                false.into(),
            ),
            pci,
        );
        let held = gate.lock();
        driver.submit(0, &[In(1)]);
        eventually(|| driver.device.model.2.load(SeqCst).then_some(()));
        driver.submit(0, &[In(1)]);
        driver.bus.pause();
        driver.bus.resume();
        assert_eq!(
            (driver.status(), driver.config(0, 8), driver.try_used(0)),
            (15, 2, None)
        );
        drop(held);
        _ = [driver.used(0), driver.used(0)];
    }
}

#[test]
fn the_state_of_other_devices_is_refused() {
    let entropy = Driver::start(Entropy::new(Limits::default()), false)
        .bus
        .save();
    assert!(
        Driver::attach(Rig::new(), Balloon::new(BalloonOptions::default()), false)
            .bus
            .restore(&entropy)
            .is_err()
    );
    assert!(
        Driver::attach(Rig::new(), Entropy::new(Limits::default()), true)
            .bus
            .restore(&entropy)
            .is_err()
    );
}

/// Keeps a device busy for ten simulated seconds, and returns how many requests it served.
fn served_in_ten_seconds<M: Model>(
    driver: &mut Driver<M>,
    limiter: fn(&M) -> &Limiter,
    mut request: impl FnMut(&mut Driver<M>) -> usize,
) -> u64 {
    let (clock, device) = (driver.rig.chipset.clock.clone(), driver.device.clone());
    let (end, mut served) = (clock.now() + 10_000 * MS, 0);
    while clock.now() < end {
        let queue = request(driver);
        eventually(|| {
            // Saving waits for the device's thread, so the clock moves only while the request is
            // truly held back.
            driver.bus.save();
            let held = limiter(&device.model).blocked_until(clock.now()).is_some();
            driver.try_used(queue).or_else(|| {
                clock.advance(if held { 10 * MS } else { 0 });
                None
            })
        });
        served += 1;
    }
    served
}

#[test]
fn rate_limits_hold_and_can_be_changed() {
    let rate = |size, one_time_burst| {
        Some(Rate {
            size,
            one_time_burst,
            refill_time_ms: 100,
        })
    };
    let bytes = Limits {
        bandwidth: rate(2048, 0),
        ops: None,
    };
    let near = |served: u64, expected: u64| {
        assert!(
            served.abs_diff(expected) * 10 <= expected,
            "{served}, not {expected}"
        )
    };

    let image = Scratch::with(&[0; 4096]);
    let mut driver = Driver::start(
        Block::new(
            Image::open(&image.0, false).unwrap(),
            BlockOptions {
                limits: bytes,
                ..Default::default()
            },
        ),
        false,
    );
    let read =
        |driver: &mut Driver<Block>| (driver.submit(0, &[Out(&header(0, 0)), In(4097)]), 0).1;
    // Each request is twice the bucket.
    near(
        served_in_ten_seconds(&mut driver, |disk| &disk.limiter, read),
        50,
    );
    driver.device.model.limiter.update(Limits {
        bandwidth: rate(0, 0),
        ops: rate(2, 100),
    });
    near(
        served_in_ten_seconds(&mut driver, |disk| &disk.limiter, read),
        300,
    );

    let mut driver = Driver::start(Entropy::new(bytes), false);
    near(
        served_in_ten_seconds(
            &mut driver,
            |entropy| &entropy.limiter,
            |driver| (driver.submit(0, &[In(1024)]), 0).1,
        ),
        200,
    );

    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let options = NetOptions {
        receive_limits: bytes,
        transmit_limits: bytes,
        ..Default::default()
    };
    let mut driver = Driver::start(Net::on_socket(ours, options).unwrap(), false);
    theirs.set_nonblocking(true).unwrap();
    let send = |driver: &mut Driver<Net>| {
        (
            theirs.recv(&mut [0]),
            driver.submit(1, &[Out(&[0; 12 + 1024])]),
            1,
        )
            .2
    };
    near(
        served_in_ten_seconds(&mut driver, |net| &net.transmit_limiter, send),
        200,
    );
    let receive = |driver: &mut Driver<Net>| {
        (
            theirs.send(&[0; 12 + 1024]).unwrap(),
            driver.submit(0, &[In(2000)]),
            0,
        )
            .2
    };
    near(
        served_in_ten_seconds(&mut driver, |net| &net.receive_limiter, receive),
        200,
    );
}

#[test]
fn a_large_frame_is_spread_over_buffers() {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let mut driver = Driver::start(Net::on_socket(ours, NetOptions::default()).unwrap(), true);
    (0..4).for_each(|_| driver.submit(0, &[In(1000)]));
    let frame = pattern(2500);
    theirs.send(&[&[0; 12], &frame[..]].concat()).unwrap();
    let received = [driver.used(0), driver.used(0), driver.used(0)].concat();
    assert_eq!(
        (&received[10..12], &received[12..]),
        (&[3, 0][..], &frame[..])
    );
    driver.submit(0, &[In(1000)]);
    theirs.send(&[1; 100]).unwrap();
    assert_eq!(driver.used(0).len(), 100);
    driver.call(1, &[Out(&[0; 12]), Out(&frame)]);
    let mut sent = [0; 3000];
    assert_eq!(
        (theirs.recv(&mut sent).unwrap(), &sent[12..2512]),
        (2512, &frame[..])
    );
}

#[test]
fn the_balloon_releases_only_what_it_is_given() {
    let options = BalloonOptions {
        statistics_interval_s: 2,
        free_page_hinting: true,
        ..Default::default()
    };
    let mut driver = Driver::start(Balloon::new(options), false);
    driver.poke(0xf0_0000, &[1; 0x4000]);
    driver.call(
        0,
        &[Out(&[0xf02u32, u32::MAX, 0xf00]
            .map(u32::to_le_bytes)
            .concat())],
    );
    assert_eq!(
        [0, 1, 2, 3].map(|page| driver.peek(0xf0_0000 + page * 0x1000, 1)[0]),
        [0, 1, 0, 1]
    );

    driver.submit(2, &[Out(&[4, 0, 9, 0, 0, 0, 0, 0, 0, 0])]);
    eventually(|| {
        (driver.device.model.status().statistics.get("free_memory") == Some(&9)).then_some(())
    });
    let mut driver = driver.reborn(Balloon::new(options));
    driver.rig.chipset.clock.advance(2000 * MS);
    driver.used(2);

    // A hint counts only within the run that the host asked for.
    let released = |driver: &mut Driver<Balloon>| {
        (
            driver.call(3, &[In(4096)]),
            driver.device.model.released.requests.load(SeqCst),
        )
            .1
    };
    driver.device.start_hinting(true);
    assert_eq!(released(&mut driver), 0);
    let run = driver.config(8, 4) as u32;
    driver.call(3, &[Out(&run.to_le_bytes())]);
    assert_eq!(released(&mut driver), 1);
    driver.call(3, &[Out(&[0; 4])]);
    assert_eq!((released(&mut driver), driver.config(8, 4)), (1, 1));
}

#[test]
fn memory_is_plugged_only_up_to_the_request() {
    const BLOCK: u64 = 2 << 20;
    let mut driver = Driver::start(Hotplug::new(4 * BLOCK..8 * BLOCK, BLOCK), false);
    driver.device.request_size(2 * BLOCK);
    driver.poke(5 * BLOCK, &[1]);
    // The request's type, first block and count; the response's type and state.
    for (kind, block, count, response) in [
        (0, 4, 3, [1, 0]),
        (0, 4, 2, [0, 0]),
        (0, 5, 1, [3, 0]),
        (3, 5, 2, [0, 2]),
        (3, 7, 2, [3, 0]),
        (1, 3, 1, [3, 0]),
        (1, 5, 2, [3, 0]),
        (1, 5, 1, [0, 0]),
    ] {
        let answer = driver.call(
            0,
            &[
                Out(&[kind, block * BLOCK, count].map(u64::to_le_bytes).concat()),
                In(10),
            ],
        );
        assert_eq!([answer[0], answer[8]], response, "{kind} {block} {count}");
    }
    assert_eq!(
        (driver.config(40, 8), driver.peek(5 * BLOCK, 1)),
        (BLOCK, vec![0])
    );
}
