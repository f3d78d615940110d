//! The header of a socket device's packets (5.10.6).

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const HEADER_SIZE: usize = size_of::<WireHeader>();
const HOST_CID: u64 = 2;
const STREAM: u16 = 1;

// The operations.
pub const REQUEST: u16 = 1;
pub const RESPONSE: u16 = 2;
pub const RESET: u16 = 3;
pub const SHUTDOWN: u16 = 4;
pub const DATA: u16 = 5;
pub const CREDIT_UPDATE: u16 = 6;
pub const CREDIT_REQUEST: u16 = 7;

// The flags of a shutdown.
pub const NO_MORE_RECEIVING: u32 = 1;
pub const NO_MORE_SENDING: u32 = 2;
pub const CLOSED: u32 = NO_MORE_RECEIVING | NO_MORE_SENDING;

/// What names a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ports {
    pub host: u32,
    pub guest: u32,
}

/// What a header says of one connection, in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub ports: Ports,
    pub len: u32,
    pub op: u16,
    pub flags: u32,
    pub buf_alloc: u32,
    pub fwd_cnt: u32,
}

/// `struct virtio_vsock_hdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct WireHeader {
    src_cid: U64,
    dst_cid: U64,
    src_port: U32,
    dst_port: U32,
    len: U32,
    r#type: U16,
    op: U16,
    flags: U32,
    buf_alloc: U32,
    fwd_cnt: U32,
}

impl WireHeader {
    /// The header of a packet from the host.
    pub fn for_guest(header: &Header, guest_cid: u64) -> Self {
        Self {
            src_cid: HOST_CID.into(),
            dst_cid: guest_cid.into(),
            src_port: header.ports.host.into(),
            dst_port: header.ports.guest.into(),
            len: header.len.into(),
            r#type: STREAM.into(),
            op: header.op.into(),
            flags: header.flags.into(),
            buf_alloc: header.buf_alloc.into(),
            fwd_cnt: header.fwd_cnt.into(),
        }
    }

    /// Whether the packet is of a stream from this guest to the host.
    pub fn is_stream_from(&self, guest_cid: u64) -> bool {
        self.src_cid == guest_cid && self.dst_cid == HOST_CID && self.r#type == STREAM
    }

    /// Reads the header of a packet from the guest.
    pub fn decode(&self) -> Header {
        Header {
            ports: Ports {
                guest: self.src_port.get(),
                host: self.dst_port.get(),
            },
            len: self.len.get(),
            op: self.op.get(),
            flags: self.flags.get(),
            buf_alloc: self.buf_alloc.get(),
            fwd_cnt: self.fwd_cnt.get(),
        }
    }
}
