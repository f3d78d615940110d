//! The guest's receive buffers, of which one frame may fill several.

use std::collections::VecDeque;
use std::mem::offset_of;

use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6,
    VIRTIO_NET_F_MRG_RXBUF,
};
use vmm_chipset::low_u16;
use zerocopy::{FromZeros, IntoBytes};

use super::wire::{HEADER_SIZE, Header, Headers, LARGEST_FRAME, RECEIVE, frame_size};
use crate::queue::Used;
use crate::{Buffers, Chain, Fault, Session};

const SHORT_BUFFER: Fault = Fault::Device("a receive buffer is too short");

/// Receive buffers that have been taken from the queue, and go back to it unless a frame fills
/// them.
pub struct Room<'m> {
    chains: VecDeque<Chain<'m>>,
    size: usize,
    /// The most chains that one frame may take.
    most_chains: usize,
    /// The size that will do once the queue is empty.
    least_size: usize,
}

impl<'m> Room<'m> {
    pub fn new(session: &Session, mtu: u16) -> Self {
        let merges = session.has(VIRTIO_NET_F_MRG_RXBUF);
        // A driver with few buffers has to be served with those, unless it asked for large frames.
        let takes_large =
            session.has(VIRTIO_NET_F_GUEST_TSO4) || session.has(VIRTIO_NET_F_GUEST_TSO6);
        Self {
            chains: VecDeque::new(),
            size: 0,
            most_chains: if merges {
                session.queues[RECEIVE].size()
            } else {
                1
            },
            least_size: if takes_large {
                LARGEST_FRAME
            } else {
                frame_size(mtu)
            },
        }
    }

    /// Takes buffers until any frame fits, and returns them as one.
    pub fn gather(&mut self, session: &mut Session<'m>) -> Result<Option<Buffers<'m>>, Fault> {
        while self.size < LARGEST_FRAME && self.chains.len() < self.most_chains {
            let Some(chain) = session.pop(RECEIVE)? else {
                if self.size < self.least_size {
                    return Ok(None);
                }
                break;
            };
            if chain.writable.len() < HEADER_SIZE {
                return Err(SHORT_BUFFER);
            }
            self.size += chain.writable.len();
            self.chains.push_back(chain);
        }
        let mut all = Buffers::default();
        for chain in &self.chains {
            all.extend(&chain.writable);
        }
        Ok(Some(all))
    }

    /// The headers of the frame that has been written to the buffers.
    pub fn headers(&self) -> Headers {
        let mut headers = Headers::new_zeroed();
        let mut done = 0;
        for chain in &self.chains {
            done += chain.writable.peek(&mut headers.as_mut_bytes()[done..]);
        }
        headers
    }

    /// Hands over the buffers that a frame of `size` bytes, header included, has been written to.
    pub fn deliver(&mut self, session: &mut Session<'m>, mut size: usize) -> Result<(), Fault> {
        let mut header = self.chains[0].writable.clone();
        let mut used = Vec::new();
        while size != 0 {
            let Some(chain) = self.chains.pop_front() else {
                break;
            };
            let written = chain.writable.len().min(size);
            size -= written;
            self.size -= chain.writable.len();
            used.push(Used {
                head: chain.head,
                written,
            });
        }
        if !session.has(VIRTIO_NET_F_GUEST_CSUM) {
            const NO_FLAGS: u8 = 0;
            header.clone().write(&[NO_FLAGS])?;
        }
        header.skip(offset_of!(Header, num_buffers));
        header.write(&low_u16(used.len() as u64).to_le_bytes())?;
        let memory = session.mmap();
        session.queues[RECEIVE].complete_together(memory, &used)
    }

    /// Returns the buffers that no frame has filled to the queue.
    pub fn put_back(self, session: &mut Session) {
        session.queues[RECEIVE].unpop(self.chains.len());
    }
}
