//! A split virtqueue (2.7). `virtio-queue` walks it; this adds the checks that turn a malformed ring into a [`Fault`].

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VRING_AVAIL_F_NO_INTERRUPT};
use virtio_queue::{QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{GuestMemory, touches_read_only};

use crate::saved;
use crate::{Buffers, Fault};

/// The size of every queue, unless the driver asks for less.
pub const MAX_SIZE: u16 = 256;
/// The specification allows no more than the queue's size, but Linux exceeds that with indirect tables.
const MAX_DESCRIPTORS: usize = 1024;

fn broken<E>(_: E) -> Fault {
    Fault("a queue's rings are malformed")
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
        let [desc_table, avail_ring, used_ring] =
            if state.ready { state.addresses } else { [0; 3] };
        let ring = virtio_queue::Queue::try_from(QueueState {
            max_size: MAX_SIZE,
            next_avail: state.next_available,
            next_used: state.next_used,
            event_idx_enabled: features >> VIRTIO_RING_F_EVENT_IDX & 1 != 0,
            size: if state.ready { state.size } else { MAX_SIZE },
            ready: state.ready,
            desc_table,
            avail_ring,
            used_ring,
        });
        let ring = ring.map_err(|_| Fault("a queue has a wrong size or alignment"))?;
        if state.ready && !ring.is_valid(memory) {
            return Err(Fault("a queue lies outside memory"));
        }
        if touches_read_only(memory, used_ring, 6 + 8 * u64::from(ring.size())) {
            return Err(Fault("a used ring lies in read-only memory"));
        }
        Ok(Self {
            ring,
            announced: state.next_used,
        })
    }

    pub(crate) fn save_position(&self, state: &mut saved::Queue) {
        (state.next_available, state.next_used) = (self.ring.next_avail(), self.ring.next_used());
    }

    /// The number of entries.
    pub fn size(&self) -> usize {
        self.ring.size().into()
    }

    /// How many requests the driver has ever made, modulo 2^16.
    pub(crate) fn offered(&self, memory: &GuestMemory) -> Result<u16, Fault> {
        self.ring
            .avail_idx(memory, SeqCst)
            .map(|index| index.0)
            .map_err(broken)
    }

    /// Takes the next request. If there is none, the driver will notify the device of its next one.
    pub fn pop<'m>(&mut self, memory: &'m GuestMemory) -> Result<Option<Chain<'m>>, Fault> {
        if !self.ring.ready() {
            return Ok(None);
        }
        let mut descriptors = self.ring.iter(memory).map_err(broken)?.next();
        if descriptors.is_none() && self.ring.enable_notification(memory).map_err(broken)? {
            descriptors = self.ring.iter(memory).map_err(broken)?.next();
        }
        let Some(descriptors) = descriptors else {
            return Ok(None);
        };
        let mut chain = Chain {
            head: descriptors.head_index(),
            readable: Buffers::default(),
            writable: Buffers::default(),
        };
        // The walk ends silently at a loop, a bad index or a bad indirect table, which leaves the chain unfinished.
        let mut finished = false;
        for descriptor in descriptors.take(MAX_DESCRIPTORS) {
            let part = match descriptor.is_write_only() {
                true if touches_read_only(memory, descriptor.addr().0, descriptor.len().into()) => {
                    return Err(Fault("a writable buffer lies in read-only memory"));
                }
                true => &mut chain.writable,
                false if chain.writable.is_empty() => &mut chain.readable,
                false => return Err(Fault("a readable buffer follows a writable one")),
            };
            part.push(memory, descriptor.addr().0, descriptor.len() as usize)?;
            finished = !descriptor.has_next();
        }
        if finished {
            Ok(Some(chain))
        } else {
            Err(Fault("a descriptor chain has no end"))
        }
    }

    /// Puts the last `count` requests back, untouched.
    pub fn unpop(&mut self, count: usize) {
        (0..count).for_each(|_| self.ring.go_to_previous_position());
    }

    /// Returns a request, with the number of bytes that were written to it.
    pub fn complete(
        &mut self,
        memory: &GuestMemory,
        head: u16,
        written: usize,
    ) -> Result<(), Fault> {
        self.complete_together(memory, &[(head, written)])
    }

    /// Returns several requests, which the driver sees all at once.
    pub fn complete_together(
        &mut self,
        memory: &GuestMemory,
        requests: &[(u16, usize)],
    ) -> Result<(), Fault> {
        let Some((&(last, last_written), earlier)) =
            requests.split_last().filter(|_| self.ring.ready())
        else {
            return Ok(());
        };
        for &(head, written) in earlier {
            let index = self.ring.next_used();
            let entry =
                GuestAddress(self.ring.used_ring() + 4 + 8 * u64::from(index % self.ring.size()));
            memory
                .write_obj((written as u64) << 32 | u64::from(head), entry)
                .map_err(broken)?;
            self.ring.set_next_used(index.wrapping_add(1));
        }
        self.ring
            .add_used(memory, last, u32::try_from(last_written).map_err(broken)?)
            .map_err(broken)
    }

    /// Whether the driver wants an interrupt for the requests completed since the last call (2.7.7).
    pub(crate) fn wants_interrupt(&mut self, memory: &GuestMemory) -> bool {
        let used = self.ring.next_used();
        let before = std::mem::replace(&mut self.announced, used);
        if before == used {
            return false;
        }
        fence(SeqCst);
        let field = |offset| {
            memory
                .load::<u16>(GuestAddress(self.ring.avail_ring() + offset), Relaxed)
                .ok()
        };
        if self.ring.event_idx_enabled() {
            let event = field(4 + 2 * u64::from(self.ring.size()));
            event.is_none_or(|event| event.wrapping_sub(before) < used.wrapping_sub(before))
        } else {
            field(0).is_none_or(|flags| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0)
        }
    }
}
