//! The socket device (5.10).

use std::io::Read;
use std::os::unix::net::UnixListener;
use std::path::Path;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::PATIENCE;
use crate::net::random_bytes;
use crate::puppet::Puppet;
use crate::puppet::machine::GUEST_CID;
use crate::puppet::virtio::Device;

const RECEIVE: u64 = 0;
const TRANSMIT: u64 = 1;
const EVENT: u64 = 2;
const EVENT_TRANSPORT_RESET: [u8; 4] = [0; 4];
const HOST_CID: u64 = 2;
const HOST_PORT: u32 = 52;
const TYPE_STREAM: u16 = 1;
const OP_REQUEST: u16 = 1;
const OP_RESPONSE: u16 = 2;
const OP_RST: u16 = 3;
const OP_RW: u16 = 5;
const BUFFER_SIZE: u32 = 4096;

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    src_cid: U64,
    dst_cid: U64,
    src_port: U32,
    dst_port: U32,
    len: U32,
    kind: U16,
    op: U16,
    flags: U32,
    buf_alloc: U32,
    fwd_cnt: U32,
}

/// Leaves a buffer for the next event with the device.
pub fn await_events(guest: &mut Puppet, device: Device) {
    let size = EVENT_TRANSPORT_RESET.len();
    device.queue(EVENT).offer(guest, &[], size);
}

pub fn take_reset(guest: &mut Puppet, device: Device) {
    let queue = device.queue(EVENT);
    queue.await_use(guest);
    let event = queue.reply(guest, EVENT_TRANSPORT_RESET.len());
    assert_eq!(event, EVENT_TRANSPORT_RESET);
    await_events(guest, device);
}

/// Connects to the host, sends it some bytes, and hangs up.
pub fn call_the_host(guest: &mut Puppet, device: Device, socket: &Path, round: u64) {
    let own_port = 1000 + u32::try_from(round).unwrap();
    let send = |guest: &mut Puppet, op: u16, data: &[u8]| {
        let header = Header {
            src_cid: GUEST_CID.into(),
            dst_cid: HOST_CID.into(),
            src_port: own_port.into(),
            dst_port: HOST_PORT.into(),
            len: u32::try_from(data.len()).unwrap().into(),
            kind: TYPE_STREAM.into(),
            op: op.into(),
            flags: U32::ZERO,
            buf_alloc: BUFFER_SIZE.into(),
            fwd_cnt: U32::ZERO,
        };
        let packet = [header.as_bytes(), data].concat();
        device.queue(TRANSMIT).submit(guest, &packet, 0);
    };
    let port_path = format!("{}_{HOST_PORT}", socket.display());
    let listener = UnixListener::bind(&port_path).unwrap();

    send(guest, OP_REQUEST, &[]);
    let queue = device.queue(RECEIVE);
    queue.submit(guest, &[], BUFFER_SIZE as usize);
    let answer = Header::read_from_bytes(&queue.reply(guest, size_of::<Header>())).unwrap();
    assert_eq!(answer.op, OP_RESPONSE);
    assert_eq!(answer.dst_port, own_port);

    let data = random_bytes(16);
    send(guest, OP_RW, &data);
    let (mut stream, _) = listener.accept().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut received = vec![0; data.len()];
    stream.read_exact(&mut received).unwrap();
    assert_eq!(received, data);

    send(guest, OP_RST, &[]);
    std::fs::remove_file(port_path).unwrap();
}
