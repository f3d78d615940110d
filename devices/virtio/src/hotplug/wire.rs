//! The memory device's numbers and layouts (5.15.3 to 5.15.6).

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The mask of `VIRTIO_MEM_F_UNPLUGGED_INACCESSIBLE`.
pub const UNPLUGGED_INACCESSIBLE: u64 = 1 << 1;

// The types of request.
pub const PLUG: u16 = 0;
pub const UNPLUG: u16 = 1;
pub const UNPLUG_ALL: u16 = 2;
pub const STATE: u16 = 3;

/// `struct virtio_mem_config`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Config {
    pub block_size: U64,
    pub node_id: U16,
    pub padding: [u8; 6],
    pub addr: U64,
    pub region_size: U64,
    pub usable_region_size: U64,
    pub plugged_size: U64,
    pub requested_size: U64,
}

/// `struct virtio_mem_req`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Request {
    pub r#type: U16,
    pub padding: [U16; 3],
    pub addr: U64,
    pub nb_blocks: U16,
    pub padding_after: [U16; 3],
}

/// What a range of blocks is.
#[derive(Clone, Copy)]
pub enum RangeState {
    Plugged = 0,
    Unplugged = 1,
    Mixed = 2,
}

/// `struct virtio_mem_resp`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Response {
    r#type: U16,
    padding: [U16; 3],
    state: U16,
}

impl Response {
    pub const ACK: Self = Self::of_type(0);
    pub const NACK: Self = Self::of_type(1);
    pub const ERROR: Self = Self::of_type(3);

    const fn of_type(response_type: u16) -> Self {
        Self {
            r#type: U16::new(response_type),
            padding: [U16::ZERO; 3],
            state: U16::ZERO,
        }
    }

    /// The answer to [`STATE`].
    pub fn state(state: RangeState) -> Self {
        Self {
            state: U16::new(state as u16),
            ..Self::ACK
        }
    }
}
