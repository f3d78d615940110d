//! The balloon (5.5) and the memory device (5.15). What they hold grows with each round.

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::api::json;
use crate::puppet::Puppet;
use crate::puppet::Width::{Long, Quad};
use crate::puppet::virtio::Device;
use crate::until;

const MIB: u64 = 1 << 20;
const PAGE_SIZE: u64 = 4096;
/// What the guest writes to memory that it is to find again, or to lose.
const MARK: u64 = 0x1122_3344_5566_7788;

const INFLATE_QUEUE: u64 = 0;
const STATS_QUEUE: u64 = 2;
const CONFIG_NUM_PAGES: u64 = 0;
const CONFIG_ACTUAL: u64 = 4;
const S_MEMTOT: u16 = 5;

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Statistic {
    tag: U16,
    value: U64,
}

/// Gives the balloon a buffer of statistics, which it keeps until it wants the next.
pub fn report(guest: &mut Puppet, device: Device, total_memory: u64) {
    let statistic = Statistic {
        tag: S_MEMTOT.into(),
        value: total_memory.into(),
    };
    let queue = device.queue(STATS_QUEUE);
    queue.offer(guest, statistic.as_bytes(), 0);
    until("the host has the report", || {
        guest.monitor.api.get("/balloon/statistics")["total_memory"] == total_memory
    });
}

/// The host asks for another MiB, and the guest gives it another page.
pub fn balloon(guest: &mut Puppet, device: Device, round: u64) {
    const SPARE_PAGES: u64 = 6 * MIB;
    let status = guest.monitor.api.get("/balloon/statistics");
    assert_eq!(status["target_mib"], round);
    assert_eq!(status["actual_pages"], round);
    assert_eq!(status["total_memory"], round);

    let next = round + 1;
    let request = json!({"amount_mib": next});
    guest.monitor.api.patch("/balloon", &request);
    let wanted_pages = guest.read(device.config() + CONFIG_NUM_PAGES, Long);
    assert_eq!(wanted_pages, next * MIB / PAGE_SIZE);

    let page = SPARE_PAGES + round * PAGE_SIZE;
    guest.write(page, Quad, MARK);
    let list = u32::try_from(page / PAGE_SIZE).unwrap().to_le_bytes();
    device.queue(INFLATE_QUEUE).submit(guest, &list, 0);
    guest.write(device.config() + CONFIG_ACTUAL, Long, next);
    assert_eq!(guest.read(page, Quad), 0);

    device.queue(STATS_QUEUE).await_use(guest);
    report(guest, device, next);
}

const REQ_PLUG: u16 = 0;
const REQ_STATE: u16 = 3;
const RESP_ACK: u16 = 0;
const STATE_PLUGGED: u16 = 0;
const STATE_UNPLUGGED: u16 = 1;
const CONFIG_ADDR: u64 = 16;

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Request {
    kind: U16,
    padding: [u8; 6],
    addr: U64,
    nb_blocks: U16,
    more_padding: [u8; 6],
}

#[derive(FromBytes)]
#[repr(C)]
struct Response {
    kind: U16,
    padding: [u8; 6],
    state: U16,
}

/// Makes a request about one block, which must succeed.
fn ask(guest: &mut Puppet, device: Device, kind: u16, block: u64) -> Response {
    let request = Request {
        kind: kind.into(),
        padding: [0; 6],
        addr: block.into(),
        nb_blocks: 1.into(),
        more_padding: [0; 6],
    };
    let queue = device.queue(0);
    let reply = queue.call(guest, request.as_bytes(), size_of::<Response>());
    let response = Response::read_from_bytes(&reply).unwrap();
    assert_eq!(response.kind, RESP_ACK);
    response
}

/// The guest finds the blocks of earlier rounds as it left them, and plugs one more.
pub fn plug(guest: &mut Puppet, device: Device, round: u64) {
    const BLOCK_MIB: u64 = 2;
    // A guest keeps the address that it has read once.
    const START: u64 = 5 << 30;
    assert_eq!(guest.read(device.config() + CONFIG_ADDR, Quad), START);
    let block = |number| START + number * BLOCK_MIB * MIB;
    for earlier in (0..round).map(block) {
        assert_eq!(ask(guest, device, REQ_STATE, earlier).state, STATE_PLUGGED);
        assert_eq!(guest.read(earlier, Quad), MARK);
    }
    let new = block(round);
    assert_eq!(ask(guest, device, REQ_STATE, new).state, STATE_UNPLUGGED);

    let size_mib = (round + 1) * BLOCK_MIB;
    let request = json!({"requested_size_mib": size_mib});
    guest.monitor.api.patch("/hotplug/memory", &request);
    ask(guest, device, REQ_PLUG, new);
    guest.write(new, Quad, MARK);
    let status = guest.monitor.api.get("/hotplug/memory");
    assert_eq!(status["plugged_size_mib"], size_mib);
}
