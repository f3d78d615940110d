//! The network device (5.1), which asks its neighbours for their addresses by ARP (RFC 826).

use std::net::Ipv4Addr;

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::net::HOST;
use crate::puppet::machine::{GUEST_MAC, METADATA};
use crate::puppet::virtio::Device;
use crate::puppet::{Puppet, Width};

const RECEIVE: u64 = 0;
const TRANSMIT: u64 = 1;
const BUFFER_SIZE: usize = 2048;
const ETHERTYPE_ARP: u16 = 0x0806;
const ETHERTYPE_IPV4: u16 = 0x0800;
const HARDWARE_ETHERNET: u16 = 1;
const REQUEST: u16 = 1;
const REPLY: u16 = 2;
/// The host sends a few frames of its own accord.
const MOST_OTHER_FRAMES: usize = 100;

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ArpFrame {
    virtio_header: [u8; 12],
    destination: [u8; 6],
    source: [u8; 6],
    ethertype: U16,
    hardware_type: U16,
    protocol_type: U16,
    hardware_length: u8,
    protocol_length: u8,
    operation: U16,
    sender_mac: [u8; 6],
    sender_ip: [u8; 4],
    target_mac: [u8; 6],
    target_ip: [u8; 4],
}

fn octets(address: &str) -> [u8; 4] {
    address.parse::<Ipv4Addr>().unwrap().octets()
}

/// Checks that `neighbour` answers.
fn ask_for(guest: &mut Puppet, device: Device, own_address: &str, neighbour: &str) {
    let question = ArpFrame {
        virtio_header: [0; 12],
        destination: [0xff; 6],
        source: GUEST_MAC,
        ethertype: ETHERTYPE_ARP.into(),
        hardware_type: HARDWARE_ETHERNET.into(),
        protocol_type: ETHERTYPE_IPV4.into(),
        hardware_length: 6,
        protocol_length: 4,
        operation: REQUEST.into(),
        sender_mac: GUEST_MAC,
        sender_ip: octets(own_address),
        target_mac: [0; 6],
        target_ip: octets(neighbour),
    };
    device.queue(TRANSMIT).submit(guest, question.as_bytes(), 0);

    let queue = device.queue(RECEIVE);
    for _ in 0..MOST_OTHER_FRAMES {
        queue.submit(guest, &[], BUFFER_SIZE);
        let bytes = queue.reply(guest, size_of::<ArpFrame>());
        let frame = ArpFrame::read_from_bytes(&bytes).unwrap();
        if frame.ethertype == ETHERTYPE_ARP && frame.operation == REPLY {
            assert_eq!(frame.sender_ip, question.target_ip);
            return;
        }
    }
    panic!("{neighbour} does not answer");
}

pub fn on_tap(guest: &mut Puppet, device: Device) {
    for (address, byte) in (device.config()..).zip(GUEST_MAC) {
        assert_eq!(guest.read(address, Width::Byte), u64::from(byte));
    }
    ask_for(guest, device, "192.168.77.2", HOST);
    ask_for(guest, device, "192.168.77.2", METADATA);
}

pub fn on_user_net(guest: &mut Puppet, device: Device) {
    ask_for(guest, device, "10.0.2.15", "10.0.2.2");
}
