//! The devices' rate limits, on a simulated clock.

use std::os::unix::net::UnixDatagram;

use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, MS, Transport, eventually};
use vmm_virtio::block::{Block, BlockOptions};
use vmm_virtio::entropy::Entropy;
use vmm_virtio::net::{Net, NetOptions};
use vmm_virtio::{Limiter, Limits, Model, Rate};

use crate::block::{READ, header};
use crate::host::ImageFile;

/// A bucket that fills ten times in a second.
const fn rate(size: u64, one_time_burst: u64) -> Option<Rate> {
    Some(Rate {
        size,
        one_time_burst,
        refill_time_ms: 100,
    })
}

const BYTES: Limits = Limits {
    bandwidth: rate(2048, 0),
    ops: None,
};

/// Keeps a queue busy for ten simulated seconds, and checks that the device serves the `expected`
/// number of requests, to within a tenth.
#[track_caller]
fn check_rate<M: Model>(
    driver: &mut Driver<M>,
    queue: usize,
    limiter: fn(&M) -> &Limiter,
    request: impl Fn(&mut Driver<M>),
    expected: u64,
) {
    let clock = driver.rig.chipset.clock.clone();
    let end = clock.now() + 10_000 * MS;
    let mut served: u64 = 0;
    while clock.now() < end {
        request(driver);
        eventually(|| {
            // Saving waits for the device's thread, so the clock moves only while the request is
            // truly held back.
            driver.bus.save();
            let held_until = limiter(&driver.device.model).blocked_until(clock.now());
            let answer = driver.try_used(queue);
            if answer.is_none() && held_until.is_some() {
                clock.advance(10 * MS);
            }
            answer
        });
        served += 1;
    }
    assert!(
        served.abs_diff(expected) * 10 <= expected,
        "{served}, not {expected}"
    );
}

#[test]
fn a_disks_limits_hold_and_can_be_changed() {
    let image = ImageFile::with(&[0; 4096]);
    let disk = image.disk(BlockOptions {
        limits: BYTES,
        ..BlockOptions::default()
    });
    let mut driver = Driver::start(disk, Transport::Mmio);
    // Each request is twice the bucket.
    let read = |driver: &mut Driver<Block>| driver.submit(0, &[Out(&header(READ, 0)), In(4097)]);
    check_rate(&mut driver, 0, |disk| &disk.limiter, read, 50);
    driver.device.model.limiter.update(Limits {
        bandwidth: rate(0, 0),
        ops: rate(2, 100),
    });
    check_rate(&mut driver, 0, |disk| &disk.limiter, read, 300);
}

#[test]
fn the_limit_on_entropy_holds() {
    let mut driver = Driver::start(Entropy::new(BYTES), Transport::Mmio);
    let ask = |driver: &mut Driver<Entropy>| driver.submit(0, &[In(1024)]);
    check_rate(&mut driver, 0, |entropy| &entropy.limiter, ask, 200);
}

#[test]
fn a_networks_limits_hold_in_both_directions() {
    const FRAME: [u8; 12 + 1024] = [0; _];
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let options = NetOptions {
        receive_limits: BYTES,
        transmit_limits: BYTES,
        ..NetOptions::default()
    };
    let mut driver = Driver::start(Net::on_socket(ours, options).unwrap(), Transport::Mmio);
    let send = |driver: &mut Driver<Net>| {
        // This makes room in the socket.
        _ = theirs.recv(&mut [0]);
        driver.submit(1, &[Out(&FRAME)]);
    };
    check_rate(&mut driver, 1, |net| &net.transmit_limiter, send, 200);
    let receive = |driver: &mut Driver<Net>| {
        theirs.send(&FRAME).unwrap();
        driver.submit(0, &[In(2000)]);
    };
    check_rate(&mut driver, 0, |net| &net.receive_limiter, receive, 200);
}
