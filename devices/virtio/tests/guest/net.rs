//! The network device's frames.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering::SeqCst;

use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, Transport};
use vmm_virtio::net::{Net, NetOptions};

use crate::host::pattern;

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
// The ethertypes.
const IPV4: u16 = 0x0800;
const VLAN: u16 = 0x8100;

#[test]
fn a_large_frame_is_spread_over_buffers() {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let mut driver = Driver::start(
        Net::on_socket(ours, NetOptions::default()).unwrap(),
        Transport::Pci,
    );
    for _ in 0..4 {
        driver.submit(RECEIVE, &[In(1000)]);
    }
    let frame = pattern(2500);
    theirs.send(&[&[0; 12], &frame[..]].concat()).unwrap();
    let received = [
        driver.used(RECEIVE),
        driver.used(RECEIVE),
        driver.used(RECEIVE),
    ]
    .concat();
    assert_eq!(&received[10..12], &[3, 0][..]);
    assert_eq!(&received[12..], &frame[..]);
    driver.submit(RECEIVE, &[In(1000)]);
    theirs.send(&[1; 100]).unwrap();
    assert_eq!(driver.used(RECEIVE).len(), 100);
    driver.call(TRANSMIT, &[Out(&[0; 12]), Out(&frame)]);
    let mut sent = [0; 3000];
    assert_eq!(theirs.recv(&mut sent).unwrap(), 2512);
    assert_eq!(&sent[12..2512], &frame[..]);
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
    let options = NetOptions {
        mtu,
        ..NetOptions::default()
    };
    let mut driver = Driver::start(Net::on_socket(ours, options).unwrap(), Transport::Mmio);
    driver.initialize_with(features);
    driver.submit(RECEIVE, &[In(room)]);
    let next = frame(0, IPV4, 60);
    theirs.send(sent).unwrap();
    theirs.send(&next).unwrap();
    let size = driver.used(RECEIVE).len();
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
        assert!(arrives(None, features, 2012, &frame(0, IPV4, 2000)));
        assert!(!arrives(None, features, 2012, &frame(0, IPV4, 2001)));
    }
}

/// 5.1.4.1.
#[test]
fn only_a_segmented_frame_exceeds_the_negotiated_mtu() {
    const MTU: u64 = 1 << 3;
    for (features, gso_type, ethertype, size, expected) in [
        (MTU, 0, IPV4, 1294, true),
        (MTU, 0, IPV4, 1295, false),
        (MTU, 0x80, IPV4, 1295, false),
        (MTU, 0, VLAN, 1298, true),
        (MTU, 0, VLAN, 1299, false),
        (MTU, 1, IPV4, 3000, true),
        (0, 0, IPV4, 3000, true),
    ] {
        let sent = frame(gso_type, ethertype, size);
        assert_eq!(
            arrives(Some(1280), features, 4096, &sent),
            expected,
            "{gso_type} {ethertype:#x} {size}"
        );
    }
}
