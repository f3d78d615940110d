//! The block device (5.2) and persistent memory (5.19).

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{Immutable, IntoBytes};

use crate::net::random_bytes;
use crate::puppet::Puppet;
use crate::puppet::Width::Quad;
use crate::puppet::virtio::Device;

const SECTOR_SIZE: usize = 512;
const T_IN: u32 = 0;
const T_OUT: u32 = 1;
const T_GET_ID: u32 = 8;
const ID_SIZE: usize = 20;
const S_OK: u8 = 0;
const S_IOERR: u8 = 1;

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// A request for the first sector.
fn request(kind: u32, data: &[u8]) -> Vec<u8> {
    let header = Header {
        kind: kind.into(),
        reserved: U32::ZERO,
        sector: U64::ZERO,
    };
    [header.as_bytes(), data].concat()
}

/// Puts new bytes at the start of the file, and returns them.
fn scribble(file: &Path) -> Vec<u8> {
    let bytes = random_bytes(SECTOR_SIZE);
    let file = File::options().write(true).open(file).unwrap();
    file.write_all_at(&bytes, 0).unwrap();
    bytes
}

fn first_sector(file: &Path) -> Vec<u8> {
    std::fs::read(file).unwrap()[..SECTOR_SIZE].into()
}

/// Checks that the drive has the file's name as its ID, and the file's contents.
fn read(guest: &mut Puppet, device: Device, file: &Path) {
    let queue = device.queue(0);
    let id = queue.call(guest, &request(T_GET_ID, &[]), ID_SIZE + 1);
    assert!(id.starts_with(file.file_name().unwrap().as_encoded_bytes()));

    let contents = scribble(file);
    let mut reply = queue.call(guest, &request(T_IN, &[]), SECTOR_SIZE + 1);
    assert_eq!(reply.pop(), Some(S_OK));
    assert_eq!(reply, contents);
}

pub fn read_and_write(guest: &mut Puppet, device: Device, file: &Path) {
    read(guest, device, file);
    let data = random_bytes(SECTOR_SIZE);
    let status = device.queue(0).call(guest, &request(T_OUT, &data), 1);
    assert_eq!(status, [S_OK]);
    assert_eq!(first_sector(file), data);
}

pub fn read_only(guest: &mut Puppet, device: Device, file: &Path) {
    read(guest, device, file);
    let before = first_sector(file);
    let write = request(T_OUT, &[0; SECTOR_SIZE]);
    assert_eq!(device.queue(0).call(guest, &write, 1), [S_IOERR]);
    assert_eq!(first_sector(file), before);
}

pub fn pmem(guest: &mut Puppet, device: Device, file: &Path) {
    const FLUSH: [u8; 4] = [0; 4];
    const SUCCESS: [u8; 4] = [0; 4];
    // A guest keeps the address that it has read once.
    const START: u64 = 4 << 30;
    assert_eq!(guest.read(device.config(), Quad), START);
    let contents = scribble(file);
    assert_eq!(guest.read_bytes(START, SECTOR_SIZE), contents);

    let data = random_bytes(SECTOR_SIZE);
    guest.write_bytes(START, &data);
    assert_eq!(device.queue(0).call(guest, &FLUSH, SUCCESS.len()), SUCCESS);
    assert_eq!(first_sector(file), data);
}
