//! The header of a socket device's packets (5.10.6).

use vmm_chipset::bus::value_of;
use vmm_chipset::{low_u16, low_u32};

pub const HEADER_SIZE: usize = 44;
pub const HOST_CID: u64 = 2;
const STREAM: u16 = 1;

pub const REQUEST: u16 = 1;
pub const RESPONSE: u16 = 2;
pub const RESET: u16 = 3;
pub const SHUTDOWN: u16 = 4;
pub const DATA: u16 = 5;
pub const CREDIT_UPDATE: u16 = 6;
pub const CREDIT_REQUEST: u16 = 7;

pub const NO_MORE_RECEIVING: u32 = 1;
pub const NO_MORE_SENDING: u32 = 2;
pub const CLOSED: u32 = NO_MORE_RECEIVING | NO_MORE_SENDING;

/// What names a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ports {
    pub host: u32,
    pub guest: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub ports: Ports,
    pub len: u32,
    pub op: u16,
    pub flags: u32,
    pub buf_alloc: u32,
    pub fwd_cnt: u32,
}

impl Header {
    /// Reads the guest's header, and says whether it is of a stream from `guest_cid` to the host.
    pub fn from_guest(bytes: &[u8; HEADER_SIZE], guest_cid: u64) -> (Self, bool) {
        let word = |offset: usize| low_u32(value_of(&bytes[offset..]));
        let header = Self {
            ports: Ports {
                guest: word(16),
                host: word(20),
            },
            len: word(24),
            op: low_u16(word(30).into()),
            flags: word(32),
            buf_alloc: word(36),
            fwd_cnt: word(40),
        };
        let addressed = value_of(bytes) == guest_cid && value_of(&bytes[8..]) == HOST_CID;
        (header, addressed && low_u16(word(28).into()) == STREAM)
    }

    pub fn encode(&self, guest_cid: u64) -> Vec<u8> {
        let kind = u32::from(self.op) << 16 | u32::from(STREAM);
        let words = [
            self.ports.host,
            self.ports.guest,
            self.len,
            kind,
            self.flags,
            self.buf_alloc,
            self.fwd_cnt,
        ];
        [HOST_CID, guest_cid]
            .into_iter()
            .flat_map(u64::to_le_bytes)
            .chain(words.into_iter().flat_map(u32::to_le_bytes))
            .collect()
    }
}
