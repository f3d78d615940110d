//! The network device's layouts (5.1.4 and 5.1.6), and the sizes of its frames.

use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, network_endian};

pub const RECEIVE: usize = 0;
pub const TRANSMIT: usize = 1;

pub const HEADER_SIZE: usize = size_of::<Header>();
pub const ETHERNET_HEADER_SIZE: usize = size_of::<EthernetHeader>();
pub const VLAN_TAG_SIZE: usize = 4;
pub const DEFAULT_MTU: u16 = 1500;
pub const LARGEST_FRAME: usize = frame_size(u16::MAX);

/// The size of an IP packet behind virtio's header and a tagged Ethernet header.
pub const fn frame_size(packet_size: u16) -> usize {
    HEADER_SIZE + ETHERNET_HEADER_SIZE + VLAN_TAG_SIZE + packet_size as usize
}

/// `struct virtio_net_config`, up to the last field that we offer.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Config {
    pub mac: [u8; 6],
    pub status: U16,
    pub max_virtqueue_pairs: U16,
    pub mtu: U16,
}

/// `struct virtio_net_hdr`, which comes before every frame.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Header {
    pub flags: u8,
    pub gso_type: u8,
    pub hdr_len: U16,
    pub gso_size: U16,
    pub csum_start: U16,
    pub csum_offset: U16,
    pub num_buffers: U16,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct EthernetHeader {
    pub destination: [u8; 6],
    pub source: [u8; 6],
    pub ethertype: network_endian::U16,
}

/// The start of what the host's descriptor gives.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Headers {
    pub virtio: Header,
    pub ethernet: EthernetHeader,
}
