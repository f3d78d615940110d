//! The two devices that take memory from the guest and give it back.

use std::sync::atomic::Ordering::SeqCst;

use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, MS, Transport, eventually};
use vmm_virtio::balloon::{Balloon, BalloonOptions};
use vmm_virtio::hotplug::Hotplug;

#[test]
fn the_balloon_releases_only_what_it_is_given() {
    // The queues.
    const INFLATE: usize = 0;
    const STATISTICS: usize = 2;
    const HINTS: usize = 3;
    /// The offset of `free_page_hint_cmd_id`.
    const COMMAND: u64 = 8;
    const STOP: u32 = 0;
    const DONE: u64 = 1;

    let options = BalloonOptions {
        statistics_interval_s: 2,
        free_page_hinting: true,
        ..Default::default()
    };
    let mut driver = Driver::start(Balloon::new(options), Transport::Mmio);
    driver.poke(0xf0_0000, &[1; 0x4000]);
    let pages = [0xf02u32, u32::MAX, 0xf00].map(u32::to_le_bytes);
    driver.call(INFLATE, &[Out(pages.as_flattened())]);
    assert_eq!(
        [0, 1, 2, 3].map(|page| driver.peek(0xf0_0000 + page * 0x1000, 1)[0]),
        [0, 1, 0, 1]
    );

    // Tag 4, which is the free memory, with a value of 9.
    driver.submit(STATISTICS, &[Out(&[4, 0, 9, 0, 0, 0, 0, 0, 0, 0])]);
    eventually(|| {
        (driver.device.model.status().statistics.get("free_memory") == Some(&9)).then_some(())
    });
    let mut driver = driver.reborn(Balloon::new(options));
    driver.rig.chipset.clock.advance(2000 * MS);
    driver.used(STATISTICS);

    // A hint counts only within the run that the host asked for.
    let released = |driver: &mut Driver<Balloon>| {
        driver.call(HINTS, &[In(4096)]);
        driver.device.model.released.requests.load(SeqCst)
    };
    driver.device.start_hinting(true);
    assert_eq!(released(&mut driver), 0);
    let run = driver.config(COMMAND, 4) as u32;
    driver.call(HINTS, &[Out(&run.to_le_bytes())]);
    assert_eq!(released(&mut driver), 1);
    driver.call(HINTS, &[Out(&STOP.to_le_bytes())]);
    assert_eq!(released(&mut driver), 1);
    assert_eq!(driver.config(COMMAND, 4), DONE);
}

#[test]
fn memory_is_plugged_only_up_to_the_request() {
    const BLOCK: u64 = 2 << 20;
    // The types of request (5.15.6).
    const PLUG: u64 = 0;
    const UNPLUG: u64 = 1;
    const STATE: u64 = 3;
    // The responses, each a type and a state.
    const ACK: [u8; 2] = [0, 0];
    const MIXED: [u8; 2] = [0, 2];
    const NACK: [u8; 2] = [1, 0];
    const ERROR: [u8; 2] = [3, 0];
    /// The offset of `plugged_size`.
    const PLUGGED_SIZE: u64 = 40;

    let mut driver = Driver::start(Hotplug::new(4 * BLOCK..8 * BLOCK, BLOCK), Transport::Mmio);
    driver.device.request_size(2 * BLOCK);
    driver.poke(5 * BLOCK, &[1]);
    for (kind, block, count, response) in [
        (PLUG, 4, 3, NACK),
        (PLUG, 4, 2, ACK),
        (PLUG, 5, 1, ERROR),
        (STATE, 5, 2, MIXED),
        (STATE, 7, 2, ERROR),
        (UNPLUG, 3, 1, ERROR),
        (UNPLUG, 5, 2, ERROR),
        (UNPLUG, 5, 1, ACK),
    ] {
        let request = [kind, block * BLOCK, count].map(u64::to_le_bytes);
        let answer = driver.call(0, &[Out(request.as_flattened()), In(10)]);
        assert_eq!([answer[0], answer[8]], response, "{kind} {block} {count}");
    }
    assert_eq!(driver.config(PLUGGED_SIZE, 8), BLOCK);
    assert_eq!(driver.peek(5 * BLOCK, 1), [0]);
}
