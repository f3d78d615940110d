//! What the device does with its queues.

use std::ops::Range;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_MEM;
use vmm_memory::{Memory, to_usize};

use super::saved::{self, Blocks as State};
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Virtio};
use vmm_chipset::bus::value_of;

const UNPLUGGED_INACCESSIBLE: u64 = 1 << 1;

const PLUG: u64 = 0;
const UNPLUG: u64 = 1;
const UNPLUG_ALL: u64 = 2;
const STATE: u64 = 3;

const ACK: u8 = 0;
const NACK: u8 = 1;
const ERROR: u8 = 3;

const PLUGGED: u8 = 0;
const UNPLUGGED: u8 = 1;
const MIXED: u8 = 2;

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
    state: Mutex<State>,
}

impl Hotplug {
    /// A device for a region of the guest's memory, which is made of whole blocks.
    pub fn new(region: Range<u64>, block_size: u64) -> Self {
        let plugged = vec![false; to_usize((region.end - region.start) / block_size)];
        Self {
            region,
            block_size,
            state: Mutex::new(State {
                requested_size: 0,
                plugged,
            }),
        }
    }

    /// The bytes that the guest has taken, and those that it was asked to take.
    pub fn sizes(&self) -> HotplugSizes {
        let state = self.state.lock();
        HotplugSizes {
            plugged: self.plugged_size(&state),
            requested: state.requested_size,
        }
    }

    fn plugged_size(&self, state: &State) -> u64 {
        state.plugged.iter().filter(|&&plugged| plugged).count() as u64 * self.block_size
    }

    /// Returns the response's type, and the blocks' state.
    fn execute(&self, request: &[u8; 24], memory: &Memory) -> Option<(u8, u8)> {
        let (kind, address, count) = (
            value_of(&request[..2]),
            value_of(&request[8..]),
            value_of(&request[16..18]),
        );
        let mut state = self.state.lock();
        if kind == UNPLUG_ALL {
            memory
                .discard(self.region.start, self.region.end - self.region.start)
                .ok()?;
            state.plugged.fill(false);
            return Some((ACK, 0));
        }
        let size = count
            .checked_mul(self.block_size)
            .filter(|&size| size != 0)?;
        let room = state
            .requested_size
            .saturating_sub(self.plugged_size(&state));
        let offset = address
            .checked_sub(self.region.start)
            .filter(|offset| offset.is_multiple_of(self.block_size))?;
        let blocks = state
            .plugged
            .get_mut(to_usize(offset / self.block_size)..)?
            .get_mut(..to_usize(count))?;
        let found = match (blocks.contains(&true), blocks.contains(&false)) {
            (true, true) => MIXED,
            (true, false) => PLUGGED,
            (false, _) => UNPLUGGED,
        };
        match (kind, found) {
            (PLUG, UNPLUGGED) if size > room => return Some((NACK, 0)),
            (PLUG, UNPLUGGED) => blocks.fill(true),
            (UNPLUG, PLUGGED) => {
                memory.discard(address, size).ok()?;
                blocks.fill(false);
            }
            (STATE, _) => return Some((ACK, found)),
            _ => return None,
        }
        Some((ACK, 0))
    }
}

impl Virtio<Hotplug> {
    /// Asks the guest to have this many bytes plugged, in whole blocks and within the region.
    pub fn request_size(&self, size: u64) {
        let Hotplug {
            region,
            block_size,
            state,
        } = &self.model;
        state.lock().requested_size = size.min(region.end - region.start) / block_size * block_size;
        self.config_changed();
    }
}

impl Model for Hotplug {
    fn kind(&self) -> u32 {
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
        let (HotplugSizes { plugged, requested }, size) =
            (self.sizes(), self.region.end - self.region.start);
        [
            self.block_size,
            0,
            self.region.start,
            size,
            size,
            plugged,
            requested,
        ]
        .map(u64::to_le_bytes)
        .concat()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(0)? {
            let mut response = [0; 10];
            (response[0], response[8]) = self
                .execute(&chain.readable.read()?, session.memory)
                .unwrap_or((ERROR, 0));
            session.config_updated();
            chain.writable.write(&response)?;
            session.complete(0, chain.head, response.len())?;
        }
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        Vec::new()
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            hotplug: self.state.lock().clone(),
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let mut blocks = self.state.lock();
        blocks.requested_size = state.hotplug.requested_size;
        for (block, plugged) in blocks.plugged.iter_mut().zip(state.hotplug.plugged) {
            *block = plugged;
        }
        Ok(())
    }
}
