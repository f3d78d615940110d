//! The file system device (5.11), with the layouts of Linux's `fuse.h`.

use std::path::Path;

use zerocopy::little_endian::{I32, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::puppet::Puppet;
use crate::puppet::virtio::Device;

const REQUEST_QUEUE: u64 = 1;
const ROOT_ID: u64 = 1;
const LOOKUP: u32 = 1;
const INIT: u32 = 26;
/// More than any of these replies takes.
const REPLY_ROOM: usize = 256;

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
struct InHeader {
    len: U32,
    opcode: U32,
    unique: U64,
    nodeid: U64,
    uid: U32,
    gid: U32,
    pid: U32,
    padding: U32,
}

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
struct InitIn {
    major: U32,
    minor: U32,
    max_readahead: U32,
    flags: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct OutHeader {
    len: U32,
    error: I32,
    unique: U64,
}

/// The start of `fuse_entry_out`.
#[derive(FromBytes)]
#[repr(C)]
struct EntryOut {
    nodeid: U64,
    generation_and_timeouts: [u8; 32],
    ino: U64,
    size: U64,
}

/// Makes a request to the root, which must succeed, and returns what follows the reply's header.
fn call(guest: &mut Puppet, device: Device, opcode: u32, body: &[u8]) -> Vec<u8> {
    let size = size_of::<InHeader>() + body.len();
    let header = InHeader {
        len: u32::try_from(size).unwrap().into(),
        opcode: opcode.into(),
        nodeid: ROOT_ID.into(),
        ..InHeader::default()
    };
    let request = [header.as_bytes(), body].concat();
    let queue = device.queue(REQUEST_QUEUE);
    let reply = queue.call(guest, &request, REPLY_ROOM);
    let (header, rest) = OutHeader::read_from_prefix(&reply).unwrap();
    assert_eq!(header.error, 0);
    rest.into()
}

pub fn mount(guest: &mut Puppet, device: Device) {
    let init = InitIn {
        major: 7.into(),
        minor: 31.into(),
        ..InitIn::default()
    };
    call(guest, device, INIT, init.as_bytes());
}

/// The guest finds a new file of the host's, under a number that no earlier round's file has had.
pub fn look_up(guest: &mut Puppet, device: Device, directory: &Path, round: u64) {
    const SIZE: usize = 1234;
    let name = format!("round-{round}");
    std::fs::write(directory.join(&name), [0; SIZE]).unwrap();
    let reply = call(guest, device, LOOKUP, format!("{name}\0").as_bytes());
    let (entry, _) = EntryOut::read_from_prefix(&reply).unwrap();
    assert_eq!(entry.size, SIZE as u64);
    assert!(entry.nodeid.get() > ROOT_ID + round);
}
