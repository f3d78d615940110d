//! A split virtqueue (2.7). `virtio-queue` walks it; this adds the checks that turn a malformed
//! ring into a [`Fault`].

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VRING_AVAIL_F_NO_INTERRUPT};
use virtio_queue::{QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::low_u32;
use vmm_memory::{GuestMemory, touches_read_only};
use zerocopy::little_endian::U32;
use zerocopy::{Immutable, IntoBytes};

use crate::buffers::Buffers;
use crate::fault::Fault;
use crate::features::has_feature;
use crate::saved;

/// The size of every queue, unless the driver asks for less.
pub const MAX_SIZE: u16 = 256;
/// The specification allows no more than the queue's size, but Linux exceeds that with indirect
/// tables.
const MAX_DESCRIPTORS: usize = 1024;

// Both rings are `flags`, `idx`, an entry for each descriptor, and the index of an event.
const FLAGS_OFFSET: u64 = 0;
const ENTRIES_OFFSET: u64 = 4;
const EVENT_SIZE: u64 = 2;
const AVAILABLE_ENTRY_SIZE: u64 = 2;
const USED_ENTRY_SIZE: u64 = size_of::<UsedElement>() as u64;

/// `struct virtq_used_elem` (2.7.8).
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct UsedElement {
    id: U32,
    len: U32,
}

fn malformed<E>(_: E) -> Fault {
    Fault::MalformedRing
}

/// One request of the driver.
pub struct Chain<'m> {
    /// What names it in [`Queue::complete`].
    pub head: u16,
    /// The part that the device reads.
    pub readable: Buffers<'m>,
    /// The part that the device writes.
    pub writable: Buffers<'m>,
}

/// A request that goes back to the driver.
#[derive(Clone, Copy)]
pub struct Used {
    /// The chain's [head](Chain::head).
    pub head: u16,
    /// The number of bytes that were written to it.
    pub written: usize,
}

/// A queue that the driver has set up, or one that it left out and that stays empty.
pub struct Queue {
    ring: virtio_queue::Queue,
    /// The used index at the last decision about an interrupt.
    announced: u16,
}

impl Queue {
    pub(crate) fn new(
        state: &saved::Queue,
        features: u64,
        memory: &GuestMemory,
    ) -> Result<Self, Fault> {
        let addresses = if state.ready { state.addresses } else { [0; 3] };
        let [desc_table, avail_ring, used_ring] = addresses;
        let ring = virtio_queue::Queue::try_from(QueueState {
            max_size: MAX_SIZE,
            next_avail: state.next_available,
            next_used: state.next_used,
            event_idx_enabled: has_feature(features, VIRTIO_RING_F_EVENT_IDX),
            size: if state.ready { state.size } else { MAX_SIZE },
            ready: state.ready,
            desc_table,
            avail_ring,
            used_ring,
        });
        let ring = ring.map_err(|_| Fault::QueueLayout)?;
        if state.ready && !ring.is_valid(memory) {
            return Err(Fault::QueueOutsideMemory);
        }
        let used_size = ENTRIES_OFFSET + USED_ENTRY_SIZE * u64::from(ring.size()) + EVENT_SIZE;
        if touches_read_only(memory, used_ring, used_size) {
            return Err(Fault::ReadOnlyRing);
        }
        Ok(Self {
            ring,
            announced: state.next_used,
        })
    }

    pub(crate) fn save_position(&self, state: &mut saved::Queue) {
        state.next_available = self.ring.next_avail();
        state.next_used = self.ring.next_used();
    }

    /// The number of entries.
    pub fn size(&self) -> usize {
        self.ring.size().into()
    }

    /// How many requests the driver has ever made, modulo 2^16.
    pub(crate) fn offered(&self, memory: &GuestMemory) -> Result<u16, Fault> {
        let index = self.ring.avail_idx(memory, SeqCst).map_err(malformed)?;
        Ok(index.0)
    }

    /// Takes the next request. If there is none, the driver will notify the device of its next one.
    pub fn pop<'m>(&mut self, memory: &'m GuestMemory) -> Result<Option<Chain<'m>>, Fault> {
        if !self.ring.ready() {
            return Ok(None);
        }
        let mut descriptors = self.ring.iter(memory).map_err(malformed)?.next();
        if descriptors.is_none() {
            let came_meanwhile = self.ring.enable_notification(memory).map_err(malformed)?;
            if came_meanwhile {
                descriptors = self.ring.iter(memory).map_err(malformed)?.next();
            }
        }
        let Some(descriptors) = descriptors else {
            return Ok(None);
        };
        let mut chain = Chain {
            head: descriptors.head_index(),
            readable: Buffers::default(),
            writable: Buffers::default(),
        };
        // The walk ends silently at a loop, a bad index or a bad indirect table, which leaves the
        // chain unfinished.
        let mut finished = false;
        for descriptor in descriptors.take(MAX_DESCRIPTORS) {
            let address = descriptor.addr().0;
            let size = descriptor.len();
            if descriptor.is_write_only() {
                if touches_read_only(memory, address, size.into()) {
                    return Err(Fault::ReadOnlyBuffer);
                }
                chain.writable.push(memory, address, size as usize)?;
            } else {
                if !chain.writable.is_empty() {
                    return Err(Fault::BufferOrder);
                }
                chain.readable.push(memory, address, size as usize)?;
            }
            finished = !descriptor.has_next();
        }
        if !finished {
            return Err(Fault::EndlessChain);
        }
        Ok(Some(chain))
    }

    /// Puts the last `count` requests back, untouched.
    pub fn unpop(&mut self, count: usize) {
        for _ in 0..count {
            self.ring.go_to_previous_position();
        }
    }

    /// Returns a request, with the number of bytes that were written to it.
    pub fn complete(
        &mut self,
        memory: &GuestMemory,
        head: u16,
        written: usize,
    ) -> Result<(), Fault> {
        self.complete_together(memory, &[Used { head, written }])
    }

    /// Returns several requests, which the driver sees all at once.
    pub(crate) fn complete_together(
        &mut self,
        memory: &GuestMemory,
        requests: &[Used],
    ) -> Result<(), Fault> {
        if !self.ring.ready() {
            return Ok(());
        }
        let Some((last, earlier)) = requests.split_last() else {
            return Ok(());
        };
        for &request in earlier {
            self.add_unpublished(memory, request)?;
        }
        let written = u32::try_from(last.written).map_err(malformed)?;
        self.ring
            .add_used(memory, last.head, written)
            .map_err(malformed)
    }

    /// Fills the next entry of the used ring, and leaves the ring's index as the driver knows it.
    fn add_unpublished(&mut self, memory: &GuestMemory, request: Used) -> Result<(), Fault> {
        let index = self.ring.next_used();
        let slot = u64::from(index % self.ring.size());
        let address = GuestAddress(self.ring.used_ring() + ENTRIES_OFFSET + USED_ENTRY_SIZE * slot);
        let element = UsedElement {
            id: u32::from(request.head).into(),
            len: low_u32(request.written as u64).into(),
        };
        memory
            .write_slice(element.as_bytes(), address)
            .map_err(malformed)?;
        self.ring.set_next_used(index.wrapping_add(1));
        Ok(())
    }

    fn available_ring_field(&self, memory: &GuestMemory, offset: u64) -> Option<u16> {
        memory
            .load(GuestAddress(self.ring.avail_ring() + offset), Relaxed)
            .ok()
    }

    /// Whether the driver wants an interrupt for the requests completed since the last call
    /// (2.7.7).
    pub(crate) fn wants_interrupt(&mut self, memory: &GuestMemory) -> bool {
        let used = self.ring.next_used();
        let before = std::mem::replace(&mut self.announced, used);
        if before == used {
            return false;
        }
        fence(SeqCst);
        if self.ring.event_idx_enabled() {
            let offset = ENTRIES_OFFSET + AVAILABLE_ENTRY_SIZE * u64::from(self.ring.size());
            let used_event = self.available_ring_field(memory, offset);
            used_event.is_none_or(|event| event.wrapping_sub(before) < used.wrapping_sub(before))
        } else {
            let flags = self.available_ring_field(memory, FLAGS_OFFSET);
            flags.is_none_or(|flags| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0)
        }
    }
}
