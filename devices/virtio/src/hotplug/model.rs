//! What the device does with its queues.

use std::ops::Range;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_MEM;
use vmm_memory::{Memory, to_usize};
use zerocopy::IntoBytes;

use super::saved::{self, Blocks};
use super::wire::*;
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Virtio};

const REQUESTS: usize = 0;

/// How far the guest has followed the request for memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HotplugSizes {
    /// The bytes that the guest has taken.
    pub plugged: u64,
    /// The bytes that it was asked to take.
    pub requested: u64,
}

/// Memory that can be added and removed while the guest runs.
pub struct Hotplug {
    region: Range<u64>,
    block_size: u64,
    blocks: Mutex<Blocks>,
}

impl Hotplug {
    /// A device for a region of the guest's memory, which is made of whole blocks.
    pub fn new(region: Range<u64>, block_size: u64) -> Self {
        let plugged = vec![false; to_usize((region.end - region.start) / block_size)];
        Self {
            region,
            block_size,
            blocks: Mutex::new(Blocks {
                requested_size: 0,
                plugged,
            }),
        }
    }

    /// The bytes that the guest has taken, and those that it was asked to take.
    pub fn sizes(&self) -> HotplugSizes {
        let blocks = self.blocks.lock();
        HotplugSizes {
            plugged: self.plugged_size(&blocks),
            requested: blocks.requested_size,
        }
    }

    fn region_size(&self) -> u64 {
        self.region.end - self.region.start
    }

    fn plugged_size(&self, blocks: &Blocks) -> u64 {
        let count = blocks.plugged.iter().filter(|&&plugged| plugged).count();
        count as u64 * self.block_size
    }

    /// The indices of the blocks that a request names, if it names some that are all in the region.
    fn named_blocks(&self, request: &Request) -> Option<Range<usize>> {
        let offset = request.addr.get().checked_sub(self.region.start)?;
        let first = offset / self.block_size;
        let end = first.checked_add(request.nb_blocks.get().into())?;
        let is_aligned = offset.is_multiple_of(self.block_size);
        let is_inside = first < end && end <= self.region_size() / self.block_size;
        (is_aligned && is_inside).then(|| to_usize(first)..to_usize(end))
    }

    fn execute(&self, request: &Request, memory: &Memory) -> Response {
        let mut blocks = self.blocks.lock();
        if request.r#type.get() == UNPLUG_ALL {
            return unplug(
                &mut blocks.plugged,
                memory,
                self.region.start,
                self.region_size(),
            );
        }
        let Some(indices) = self.named_blocks(request) else {
            return Response::ERROR;
        };
        let size = indices.len() as u64 * self.block_size;
        let room = blocks
            .requested_size
            .saturating_sub(self.plugged_size(&blocks));
        let named = &mut blocks.plugged[indices];
        match (request.r#type.get(), state_of(named)) {
            (PLUG, RangeState::Unplugged) if size > room => Response::NACK,
            (PLUG, RangeState::Unplugged) => {
                named.fill(true);
                Response::ACK
            }
            (UNPLUG, RangeState::Plugged) => unplug(named, memory, request.addr.get(), size),
            (STATE, state) => Response::state(state),
            _ => Response::ERROR,
        }
    }
}

fn state_of(plugged: &[bool]) -> RangeState {
    if !plugged.contains(&true) {
        RangeState::Unplugged
    } else if plugged.contains(&false) {
        RangeState::Mixed
    } else {
        RangeState::Plugged
    }
}

/// Gives the memory of some blocks back to the host.
fn unplug(plugged: &mut [bool], memory: &Memory, address: u64, size: u64) -> Response {
    match memory.discard(address, size) {
        Ok(()) => {
            plugged.fill(false);
            Response::ACK
        }
        Err(_) => Response::ERROR,
    }
}

impl Virtio<Hotplug> {
    /// Asks the guest to have this many bytes plugged, in whole blocks and within the region.
    pub fn request_size(&self, size: u64) {
        let model = &self.model;
        let whole_blocks = size.min(model.region_size()) / model.block_size;
        model.blocks.lock().requested_size = whole_blocks * model.block_size;
        self.config_changed();
    }
}

impl Model for Hotplug {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_MEM
    }

    fn name(&self) -> &'static str {
        "memory"
    }

    fn features(&self) -> u64 {
        UNPLUGGED_INACCESSIBLE
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        let sizes = self.sizes();
        let config = Config {
            block_size: self.block_size.into(),
            addr: self.region.start.into(),
            region_size: self.region_size().into(),
            usable_region_size: self.region_size().into(),
            plugged_size: sizes.plugged.into(),
            requested_size: sizes.requested.into(),
            ..Config::default()
        };
        config.as_bytes().to_vec()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(REQUESTS)? {
            let request = chain.readable.read()?;
            let response = self.execute(&request, session.memory);
            session.config_updated();
            chain.writable.write(response.as_bytes())?;
            session.complete(REQUESTS, chain.head, size_of::<Response>())?;
        }
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        Vec::new()
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            hotplug: self.blocks.lock().clone(),
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let mut blocks = self.blocks.lock();
        blocks.requested_size = state.hotplug.requested_size;
        for (block, plugged) in blocks.plugged.iter_mut().zip(state.hotplug.plugged) {
            *block = plugged;
        }
        Ok(())
    }
}
