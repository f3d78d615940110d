//! What the device does with its queues.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;

use super::saved;
use super::tap::{self, Tap};
use crate::model::feature_bits;
use crate::{
    Buffers, Chain, Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session,
    Traffic,
};
use vmm_chipset::low_u16;

pub(super) const HEADER_SIZE: usize = size_of::<virtio_net_hdr_v1>();
const BUFFER_COUNT_OFFSET: usize = HEADER_SIZE - 2;
/// The largest IP packet behind a tagged Ethernet header.
const LARGEST_FRAME: usize = HEADER_SIZE + 18 + 65_535;
const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
/// After this many frames in one direction, the other has its turn.
const BATCH: usize = 64;

/// A service inside the monitor that answers some of the guest's frames.
pub trait Interceptor: Send {
    /// Whether a frame is for the service, judging by its first 64 bytes.
    fn wants(&self, frame: &[u8]) -> bool;
    /// Takes such a frame. Its checksum may be unfinished.
    fn receive(&mut self, frame: &[u8]);
    /// The next frame for the guest.
    fn transmit(&mut self) -> Option<Vec<u8>>;
    /// How long until it may have a frame to send of its own accord.
    fn next_timeout(&mut self) -> Option<Duration>;
}

/// How a network device appears to the guest.
#[derive(Default)]
pub struct NetOptions {
    /// The guest's address. Without one, it makes one up.
    pub mac: Option<[u8; 6]>,
    /// The MTU to tell the guest.
    pub mtu: Option<u16>,
    /// Limits on what the guest receives.
    pub receive_limits: Limits,
    /// Limits on what the guest sends.
    pub transmit_limits: Limits,
    /// The service on this link.
    pub interceptor: Option<Box<dyn Interceptor>>,
}

/// A network interface.
pub struct Net {
    /// Each read or write is one frame, after virtio's header.
    wire: File,
    is_tap: bool,
    mac: Option<[u8; 6]>,
    mtu: Option<u16>,
    interceptor: Option<Mutex<Box<dyn Interceptor>>>,
    /// Limits what the guest receives.
    pub receive_limiter: Limiter,
    /// Limits what the guest sends.
    pub transmit_limiter: Limiter,
    /// Frames that the guest has received.
    pub received: Traffic,
    /// Frames that the guest has sent.
    pub transmitted: Traffic,
}

/// Receive buffers that have been taken from the queue, and go back to it unless a frame fills them.
#[derive(Default)]
struct Room<'m> {
    chains: VecDeque<Chain<'m>>,
    size: usize,
}

impl<'m> Room<'m> {
    /// Takes buffers until any frame fits, and returns them as one.
    fn gather(
        &mut self,
        session: &mut Session<'m>,
        mtu: Option<u16>,
    ) -> Result<Option<Buffers<'m>>, Fault> {
        let most = if session.has(VIRTIO_NET_F_MRG_RXBUF) {
            session.queues[RECEIVE].size()
        } else {
            1
        };
        // A driver with few buffers has to be served with those, unless it asked for large frames.
        let takes_large =
            session.has(VIRTIO_NET_F_GUEST_TSO4) || session.has(VIRTIO_NET_F_GUEST_TSO6);
        let least = if takes_large {
            LARGEST_FRAME
        } else {
            LARGEST_FRAME - usize::from(u16::MAX - mtu.unwrap_or(1500))
        };
        while self.size < LARGEST_FRAME && self.chains.len() < most {
            match session.pop(RECEIVE)? {
                Some(chain) if chain.writable.len() < HEADER_SIZE => {
                    return Err(Fault("a receive buffer is too short"));
                }
                Some(chain) => {
                    self.size += chain.writable.len();
                    self.chains.push_back(chain);
                }
                None if self.size < least => return Ok(None),
                None => break,
            }
        }
        let mut all = Buffers::default();
        self.chains
            .iter()
            .for_each(|chain| all.extend(&chain.writable));
        Ok(Some(all))
    }

    /// Hands over the buffers that a frame of `size` bytes, header included, has been written to.
    fn deliver(&mut self, session: &mut Session<'m>, mut size: usize) -> Result<(), Fault> {
        let mut header = self.chains[0].writable.clone();
        let mut used = Vec::new();
        while let Some(chain) = self.chains.pop_front_if(|_| size != 0) {
            let filled = chain.writable.len().min(size);
            (size, self.size) = (size - filled, self.size - chain.writable.len());
            used.push((chain.head, filled));
        }
        if !session.has(VIRTIO_NET_F_GUEST_CSUM) {
            header.clone().write(&[0])?;
        }
        header.take(BUFFER_COUNT_OFFSET);
        header.write(&low_u16(used.len() as u64).to_le_bytes())?;
        let memory = session.mmap();
        session.queues[RECEIVE].complete_together(memory, &used)
    }
}

impl Net {
    /// An interface on a TAP device.
    pub fn on_tap(tap: Tap, options: NetOptions) -> io::Result<Self> {
        Ok(Self::new(tap.0, true, options))
    }

    /// An interface whose frames are datagrams, each after a virtio header of 12 bytes.
    /// The guest's frames may have unfinished checksums.
    pub fn on_socket(socket: UnixDatagram, options: NetOptions) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self::new(
            std::os::fd::OwnedFd::from(socket).into(),
            false,
            options,
        ))
    }

    fn new(wire: File, is_tap: bool, options: NetOptions) -> Self {
        Self {
            wire,
            is_tap,
            mac: options.mac,
            mtu: options.mtu,
            interceptor: options.interceptor.map(Mutex::new),
            receive_limiter: Limiter::new(options.receive_limits),
            transmit_limiter: Limiter::new(options.transmit_limits),
            received: Traffic::default(),
            transmitted: Traffic::default(),
        }
    }

    /// Gives a frame to the interceptor if it wants it, and returns whether it did.
    fn intercept(&self, frame: &Buffers) -> bool {
        let Some(mut interceptor) = self.interceptor.as_ref().map(Mutex::lock) else {
            return false;
        };
        let mut start = [0; HEADER_SIZE + 64];
        let size = frame.peek(&mut start);
        let wanted = interceptor.wants(&start[HEADER_SIZE..size]);
        if wanted {
            let mut whole = vec![0; frame.len()];
            frame.peek(&mut whole);
            interceptor.receive(&whole[HEADER_SIZE..]);
        }
        wanted
    }

    fn transmit(&self, session: &mut Session) -> Result<(), Fault> {
        for _ in 0..BATCH {
            let Some(Chain {
                head,
                readable: mut frame,
                ..
            }) = session.pop_limited(TRANSMIT, &self.transmit_limiter)?
            else {
                return Ok(());
            };
            let size = frame
                .len()
                .checked_sub(HEADER_SIZE)
                .ok_or(Fault("a frame is shorter than its header"))?;
            if frame.len() > LARGEST_FRAME {
                self.transmitted.count(&Err(()));
            } else if !self.intercept(&frame) {
                let outcome = frame.drain_to(self.wire.as_fd(), None).map(|_| size);
                if outcome
                    .as_ref()
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
                {
                    session.queues[TRANSMIT].unpop(1);
                    return Ok(());
                }
                // As on a cable, a frame that the other end refuses is lost.
                self.transmitted.count(&outcome);
                self.transmit_limiter.charge(size, session.now());
            }
            session.complete(TRANSMIT, head, 0)?;
        }
        session.again();
        Ok(())
    }

    /// Whether the frame in `room`, of `size` bytes, is one that the driver was promised not to get (5.1.4.1).
    fn exceeds_mtu(&self, session: &Session, room: &Room, size: usize) -> bool {
        const ETHERNET_HEADER: usize = 14;
        const VLAN_TAG: usize = 4;
        let Some(mtu) = self.mtu.filter(|_| session.has(VIRTIO_NET_F_MTU)) else {
            return false;
        };
        let excess = size.saturating_sub(usize::from(mtu) + ETHERNET_HEADER);
        if excess == 0 {
            return false;
        }
        let mut start = [0; HEADER_SIZE + ETHERNET_HEADER];
        room.chains.iter().fold(0, |done, chain| {
            done + chain.writable.peek(&mut start[done..])
        });
        let [_, gso_type, .., high, low] = start;
        let is_tagged = matches!(
            u16::from_be_bytes([high, low]).into(),
            libc::ETH_P_8021Q | libc::ETH_P_8021AD
        );
        let is_segmented = u32::from(gso_type) & !VIRTIO_NET_HDR_GSO_ECN != VIRTIO_NET_HDR_GSO_NONE;
        !is_segmented && excess > if is_tagged { VLAN_TAG } else { 0 }
    }

    fn receive<'m>(&self, session: &mut Session<'m>, room: &mut Room<'m>) -> Result<(), Fault> {
        if let Some(mut interceptor) = self.interceptor.as_ref().map(Mutex::lock) {
            while let Some(mut buffers) = room.gather(session, self.mtu)? {
                let Some(frame) = interceptor.transmit() else {
                    let timeout = interceptor
                        .next_timeout()
                        .and_then(|timeout| u64::try_from(timeout.as_nanos()).ok());
                    _ = timeout.map(|timeout| {
                        session.wake_at(session.now().saturating_add(timeout.max(1_000_000)))
                    });
                    break;
                };
                if buffers
                    .write(&[0; HEADER_SIZE])
                    .and_then(|()| buffers.write(&frame))
                    .is_ok()
                {
                    room.deliver(session, HEADER_SIZE + frame.len())?;
                }
            }
        }
        for _ in 0..BATCH {
            if !*session.source_ready || !session.admits(&self.receive_limiter) {
                return Ok(());
            }
            let Some(mut buffers) = room.gather(session, self.mtu)? else {
                return Ok(());
            };
            match buffers.fill_with_packet(self.wire.as_fd()) {
                Ok(Some(size))
                    if size > HEADER_SIZE
                        && !self.exceeds_mtu(session, room, size - HEADER_SIZE) =>
                {
                    self.received.count(&Ok::<_, ()>(size - HEADER_SIZE));
                    self.receive_limiter
                        .charge(size - HEADER_SIZE, session.now());
                    room.deliver(session, size)?;
                }
                Ok(_) => self.received.count(&Err(())),
                Err(_) => *session.source_ready = false,
            }
        }
        session.again();
        Ok(())
    }
}

impl Model for Net {
    fn kind(&self) -> u32 {
        VIRTIO_ID_NET
    }

    fn name(&self) -> &'static str {
        "net"
    }

    fn features(&self) -> u64 {
        feature_bits([
            (VIRTIO_NET_F_MAC, self.mac.is_some()),
            (VIRTIO_NET_F_MTU, self.mtu.is_some()),
            (VIRTIO_NET_F_MRG_RXBUF, true),
            (VIRTIO_NET_F_CSUM, true),
            (VIRTIO_NET_F_HOST_TSO4, self.is_tap),
            (VIRTIO_NET_F_HOST_TSO6, self.is_tap),
            (VIRTIO_NET_F_HOST_ECN, self.is_tap),
            (VIRTIO_NET_F_GUEST_CSUM, true),
            (VIRTIO_NET_F_GUEST_TSO4, self.is_tap),
            (VIRTIO_NET_F_GUEST_TSO6, self.is_tap),
            (VIRTIO_NET_F_GUEST_ECN, self.is_tap),
        ])
    }

    fn queue_count(&self) -> u8 {
        2
    }

    fn config(&self) -> Vec<u8> {
        [
            &self.mac.unwrap_or_default()[..],
            &[0; 4],
            &self.mtu.unwrap_or(0).to_le_bytes(),
        ]
        .concat()
    }

    fn source(&self) -> Option<RawFd> {
        Some(self.wire.as_raw_fd())
    }

    fn start(&self, features: u64) {
        let offloads = [
            (VIRTIO_NET_F_GUEST_CSUM, libc::TUN_F_CSUM),
            (VIRTIO_NET_F_GUEST_TSO4, libc::TUN_F_TSO4),
            (VIRTIO_NET_F_GUEST_TSO6, libc::TUN_F_TSO6),
            (VIRTIO_NET_F_GUEST_ECN, libc::TUN_F_TSO_ECN),
        ];
        let accepted = offloads
            .into_iter()
            .filter(|(bit, _)| features >> bit & 1 != 0)
            .map(|(_, flag)| flag);
        // The host refuses only combinations that the driver may not choose, and then sends plain frames.
        if self.is_tap && tap::set_offloads(&self.wire, accepted.sum()).is_err() {
            _ = tap::set_offloads(&self.wire, 0);
        }
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        self.transmit(session)?;
        let mut room = Room::default();
        self.receive(session, &mut room)?;
        session.queues[RECEIVE].unpop(room.chains.len());
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("received_frames", &self.received.requests),
            Counter::read("received_bytes", &self.received.bytes),
            Counter::read("receive_failures", &self.received.failures),
            Counter::read("receive_throttled", &self.receive_limiter.throttled),
            Counter::read("transmitted_frames", &self.transmitted.requests),
            Counter::read("transmitted_bytes", &self.transmitted.bytes),
            Counter::read("transmit_failures", &self.transmitted.failures),
            Counter::read("transmit_throttled", &self.transmit_limiter.throttled),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [self.receive_limiter.save(), self.transmit_limiter.save()],
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let [receive, transmit] = state.limiters;
        self.receive_limiter.restore(receive);
        self.transmit_limiter.restore(transmit);
        Ok(())
    }
}
