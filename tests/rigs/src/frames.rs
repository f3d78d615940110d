//! The guest's frames, each after a virtio header.

use std::net::Ipv4Addr;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use smoltcp::wire::Ipv4Packet;
use vmm_usernet::{GUEST, GUEST_MAC};

pub const IP_START: usize = 12 + 14;
pub const SYN: u8 = 0x02;

fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [
        &[0; 12][..],
        &[0xff; 6],
        &GUEST_MAC,
        &ethertype.to_be_bytes(),
        payload,
    ]
    .concat()
}

/// An IP packet, which [`seal`] completes.
pub fn packet(to: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(20 + payload.len()).unwrap().to_be_bytes();
    let header = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0];
    frame(
        0x0800,
        &[&header[..], &GUEST.octets(), &to.octets(), payload].concat(),
    )
}

pub fn datagram(to: Ipv4Addr, [source, destination]: [u16; 2], data: &[u8]) -> Vec<u8> {
    let header = [
        source,
        destination,
        u16::try_from(8 + data.len()).unwrap(),
        0,
    ]
    .map(u16::to_be_bytes);
    packet(to, 17, &[header.as_flattened(), data].concat())
}

/// A TCP segment with an MSS and a window scale. The numbers are its own and the one that it
/// acknowledges.
pub fn segment(
    to: Ipv4Addr,
    ports: [u16; 2],
    numbers: [u32; 2],
    flags: u8,
    data: &[u8],
) -> Vec<u8> {
    let rest = [
        0x70, flags, 0xff, 0xff, 0, 0, 0, 0, 2, 4, 5, 0xb4, 3, 3, 7, 1,
    ];
    let (ports, numbers) = (ports.map(u16::to_be_bytes), numbers.map(u32::to_be_bytes));
    packet(
        to,
        6,
        &[ports.as_flattened(), numbers.as_flattened(), &rest, data].concat(),
    )
}

pub fn arp(target: Ipv4Addr) -> Vec<u8> {
    frame(
        0x0806,
        &[
            &[0, 1, 8, 0, 6, 4, 0, 1][..],
            &GUEST_MAC,
            &GUEST.octets(),
            &[0; 6],
            &target.octets(),
        ]
        .concat(),
    )
}

/// Sets the IP header's checksum, if there is such a header.
pub fn seal(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some(Ok(mut packet)) = frame.get_mut(IP_START..).map(Ipv4Packet::new_checked) {
        packet.fill_checksum();
    }
    frame
}

/// Waits until the network has served all earlier frames, and returns what it has sent.
pub fn synchronize(link: &UnixDatagram) -> Vec<Vec<u8>> {
    let (target, mut buffer, mut frames) = (Ipv4Addr::new(10, 0, 2, 99), [0; 1 << 15], Vec::new());
    link.set_read_timeout(Some(Duration::from_millis(100)))
        .unwrap();
    // The answer is dropped while many frames wait for the guest.
    for _ in 0..1200 {
        link.send(&arp(target)).unwrap();
        while let Ok(size) = link.recv(&mut buffer) {
            if buffer[..size].get(IP_START + 14..IP_START + 18) == Some(&target.octets()) {
                return frames;
            }
            frames.push(buffer[..size].into());
        }
    }
    panic!("the network does not answer");
}
