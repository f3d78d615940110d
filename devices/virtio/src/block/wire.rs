//! The block device's layouts (5.2.4 and 5.2.6).

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The unit of every position, whatever the size of a block.
pub const SECTOR_SIZE: u32 = 512;

/// `struct virtio_blk_config`, up to the last field that we offer.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Config {
    pub capacity: U64,
    pub size_max: U32,
    pub seg_max: U32,
    pub geometry: [u8; 4],
    pub blk_size: U32,
    pub topology: [u8; 8],
    pub writeback: u8,
    pub unused0: u8,
    pub num_queues: U16,
    pub max_discard_sectors: U32,
    pub max_discard_seg: U32,
    pub discard_sector_alignment: U32,
}

/// The start of `struct virtio_blk_req`. The data follows, and then a byte for the status.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct RequestHeader {
    pub r#type: U32,
    pub reserved: U32,
    pub sector: U64,
}

/// `struct virtio_blk_discard_write_zeroes`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct DiscardSegment {
    pub sector: U64,
    pub num_sectors: U32,
    pub flags: U32,
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use virtio_bindings::virtio_blk::virtio_blk_config as Linux;

    use super::Config;

    #[test]
    fn the_configuration_has_the_layout_of_linuxs_header() {
        assert_eq!(offset_of!(Config, seg_max), offset_of!(Linux, seg_max));
        assert_eq!(offset_of!(Config, blk_size), offset_of!(Linux, blk_size));
        assert_eq!(
            offset_of!(Config, max_discard_sectors),
            offset_of!(Linux, max_discard_sectors)
        );
        assert_eq!(
            size_of::<Config>(),
            offset_of!(Linux, max_write_zeroes_sectors)
        );
    }
}
